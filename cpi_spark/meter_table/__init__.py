"""`meter_table`: options for single meters.

columns      checks the table's columns and rows, alike for pandas and Spark
pandas_join  reads the table, and gives each meter of a pandas frame its row
spark_join   does the same on Spark, without collecting the table
options      lays a meter's row over the run's options, where the meter is worked on

A row travels as a JSON object of its cells that are not null, each as text.
"""
