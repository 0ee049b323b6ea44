# An asset bundle that builds the wheel and schedules the nightly job on serverless compute.
# From this folder:
#   databricks bundle deploy --var input=main.meters.raw --var output=main.meters.filled

bundle:
  name: cpi-spark
  databricks_cli_version: ">= 0.256.0"

variables:
  input:
    description: The table of raw readings, as catalog.schema.name
  output:
    description: The table to write; NAME_gaps, NAME_meters and the others appear beside it
  timezone:
    description: Where the meters' days begin
    default: UTC

artifacts:
  cpi_spark:
    type: whl
    path: .
    # Databricks keeps a wheel whose version it has seen, so each build gets a version of its own.
    # The CLI does not empty dist/, and an older wheel there would match the job's pattern too.
    dynamic_version: true
    build: rm -rf dist && python3 -m pip wheel --no-deps --wheel-dir dist ../..

resources:
  jobs:
    nightly:
      name: cpi-spark nightly
      max_concurrent_runs: 1
      schedule:
        quartz_cron_expression: 0 30 3 * * ?
        timezone_id: ${var.timezone}
      environments:
        - environment_key: default
          spec:
            environment_version: "4"
            dependencies:
              - ./dist/*.whl
      tasks:
        - task_key: impute
          environment_key: default
          # Serverless would retry after any exit but 0. Bad input (2) fails again, and after
          # failed meters (3) the output is already published.
          disable_auto_optimization: true
          max_retries: 0
          python_wheel_task:
            package_name: cpi_spark
            entry_point: cpi-spark
            parameters:
              - impute
              - table:${var.input}
              - table:${var.output}
              - --timezone=${var.timezone}
              - --since=35d

targets:
  default:
    default: true
