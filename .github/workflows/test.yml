name: Test

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: test-${{ github.ref }}
  cancel-in-progress: ${{ github.event_name == 'pull_request' }}

jobs:
  test:
    runs-on: ubuntu-24.04
    timeout-minutes: 120
    # .ci/neon installs Debian's cross compiler, so it needs Debian and root.
    container:
      image: rust:1.95-bookworm
      # An init reaps the servers that tests start, and Ray keeps its objects in shared memory.
      options: --init --shm-size 4g
    steps:
      - uses: actions/checkout@v5
        with:
          # The tests of cartridges read this repository's history.
          fetch-depth: 0
          persist-credentials: false
      - name: Install the tools
        run: |
          apt-get update -q
          apt-get install -qy --no-install-recommends python3-pip python3-venv
          rustup component add clippy rustfmt
          git config --global --add safe.directory "$GITHUB_WORKSPACE"
      - run: .ci/run
