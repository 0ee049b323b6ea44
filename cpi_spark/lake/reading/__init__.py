"""Reading the job's input. `read.read_input` is the way in.

storage/   lists the files, and fetches their bytes on the driver or on the executors
text/      tells a text table's encoding, separator and header
formats/   has a parser for each file format; none needs Spark
opening    tells each file's format, and puts the files that are alike into groups
groups/    makes Spark frames of a group, and gives their columns roles; that is a batch
batches/   parses the batches' stamps and numbers, and joins them into one table of readings
"""
