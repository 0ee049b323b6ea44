"""spark-submit jobs/update.py INPUT OUTPUT [options], with the arguments of `cpi-spark update`."""

import sys

try:
    from cpi_spark.cli import main
except ImportError as error:
    sys.exit(
        f"cpi-spark: {sys.executable} cannot run the job: {error}. Install cpi-spark there, or "
        "point PYSPARK_PYTHON at a Python that has it."
    )

if __name__ == "__main__":
    main(["update", *sys.argv[1:]])
