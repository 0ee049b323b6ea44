# Databricks notebook source
# MAGIC %md
# MAGIC # Fill the gaps in a table of meter readings
# MAGIC
# MAGIC Build the wheel with `make wheel`, upload it to a volume, and put its path in the next cell.

# COMMAND ----------

# MAGIC %pip install /Volumes/main/default/wheels/cpi_spark-0.1.0-py3-none-any.whl

# COMMAND ----------

dbutils.library.restartPython()

# COMMAND ----------

dbutils.widgets.text("input", "main.default.readings", "Table of raw readings")
dbutils.widgets.text("output", "main.default.readings_filled", "Table to write")
dbutils.widgets.text("timezone", "UTC", "Time zone")
dbutils.widgets.dropdown(
    "method", "cpi", ["cpi", "blend", "lifelike", "like_day", "linear", "auto"], "Method"
)

# COMMAND ----------

# MAGIC %md
# MAGIC ## 1. Inspect
# MAGIC
# MAGIC How the table is read, what faults it has, and which options fit it.

# COMMAND ----------

import cpi_spark

raw, output, timezone, method = map(dbutils.widgets.get, ("input", "output", "timezone", "method"))
found = cpi_spark.inspect(f"table:{raw}", timezone=timezone)
found

# COMMAND ----------

# MAGIC %md
# MAGIC ## 2. Fill
# MAGIC
# MAGIC A line above that starts with `Choose` is something that the data cannot tell. Put your
# MAGIC answer in `chosen`, such as `{"label": "start"}`; `found.choices` has the alternatives.
# MAGIC
# MAGIC `update` fills everything the first time, and stores the options. After that it merges
# MAGIC what is new. To try options without writing anything, use
# MAGIC `cpi_spark.impute_tables(spark.table(raw).where(...), **options)` on a few meters.

# COMMAND ----------

chosen = {}
options = {"timezone": timezone, "method": method, **found.options, **chosen}
cpi_spark.update(f"table:{raw}", f"table:{output}", **options)

# COMMAND ----------

# MAGIC %md
# MAGIC ## 3. Look at the warnings
# MAGIC
# MAGIC These values were passed on as given, but look wrong. The most energy at stake comes first,
# MAGIC and each message names the option that would mend it.

# COMMAND ----------

display(spark.table(f"{output}_warnings").orderBy("energy_at_stake", ascending=False))

# COMMAND ----------

# MAGIC %md
# MAGIC ## 4. Plot
# MAGIC
# MAGIC The meters with the largest share of estimated energy, and the first of them in full.

# COMMAND ----------

meters = spark.table(f"{output}_meters").orderBy("estimated_share", ascending=False).limit(20)
display(meters)

# COMMAND ----------

ids = meters.first()[: meters.columns.index("status")]
cpi_spark.plot(spark.table(output), meter=ids, timezone=timezone)
