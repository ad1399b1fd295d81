# `python deploy/start.py` registers these. Against a server of your own:
#   QMCMD_POOL=qmcmd QMCMD_WORKDIR=$PWD prefect --no-prompt deploy --all --prefect-file deploy/prefect.yaml
# Paths in parameters are relative to QMCMD_WORKDIR. Each run locks its folder.
name: qmcmd

pull:
  - prefect.deployments.steps.set_working_directory:
      directory: "{{ $QMCMD_WORKDIR }}"

definitions:
  pool: &pool
    name: "{{ $QMCMD_POOL }}"
  one_at_a_time: &one_at_a_time
    limit: 1
    collision_strategy: CANCEL_NEW
    # A run keeps its slot this long while its job waits in the queue. Prefect allows no more.
    grace_period_seconds: 86400

deployments:
  - name: md
    entrypoint: qmcmd.workflows.dynamics.md
    work_pool: *pool

  - name: relax
    entrypoint: qmcmd.workflows.relaxation.relax
    work_pool: *pool

  - name: eos
    entrypoint: qmcmd.workflows.volumes.eos
    work_pool: *pool

  - name: label
    entrypoint: qmcmd.workflows.labelling.label
    work_pool: *pool

  - name: learn
    entrypoint: qmcmd.workflows.learning.learn
    work_pool: *pool

  - name: check
    entrypoint: qmcmd.workflows.checking.check
    work_pool: *pool

  # The schedules start paused, since their inputs are yours to provide.
  - name: continue-trajectory
    description: Adds up to 200 frames to a long trajectory, until it has md.steps.
    entrypoint: qmcmd.workflows.dynamics.md
    work_pool: *pool
    concurrency_limit: *one_at_a_time
    parameters:
      structure: trajectory/start.xyz
      config: trajectory/settings.toml
      output: trajectory/run
      more_steps: 200
    schedules:
      - cron: "0 * * * *"
        active: false

  - name: continue-learning
    description: Learns for up to 50 minutes more, until learn.minutes or learn.target_error.
    entrypoint: qmcmd.workflows.learning.learn
    work_pool: *pool
    concurrency_limit: *one_at_a_time
    parameters:
      structure: learning/start.xyz
      config: learning/settings.toml
      output: learning/run
      more_minutes: 50
    schedules:
      - cron: "0 * * * *"
        active: false

  - name: label-inbox
    description: Labels each file that is new in the folder inbox.
    entrypoint: qmcmd.workflows.labelling.label_folder
    work_pool: *pool
    concurrency_limit: *one_at_a_time
    parameters:
      inbox: inbox
      output: labelled
    schedules:
      - cron: "*/15 * * * *"
        active: false
