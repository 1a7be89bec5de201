name: Simulate

on:
  schedule:
    - cron: "17 3 * * *"
  workflow_dispatch:

permissions:
  contents: read

jobs:
  simulate:
    runs-on: ubuntu-24.04
    timeout-minutes: 180
    container: rust:1.95-bookworm
    env:
      SEEDS: 10000
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      # Each run takes new seeds. A failure prints its seed, which replays it on any machine.
      - run: >-
          cargo run --locked --release -p hashlake-simulator --
          --seeds "$SEEDS" --from "$((GITHUB_RUN_NUMBER * SEEDS))"
