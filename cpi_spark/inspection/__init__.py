"""`inspect`: how an input is read, what faults it has, and which options fit it.

command               opens the input, asks for advice, and makes the report
inputs, queries       reading an input, and the passes over it; spark_* do the same on Spark
hints, survey         what is counted for each meter: before validation, and after it
evidence              asks an input each question once
rules/, adviser       each rule settles one option, or offers a choice; the adviser runs them
advice, report        what the rules found, and its wording

Only `inspect` guesses. The job takes the options as they are given.
"""
