# Builds the wheels and the command, and keeps them as artifacts of the run. It publishes nothing.
name: Release

on:
  push:
    tags: ["v*"]
  workflow_dispatch:

permissions:
  contents: read

env:
  RUST_VERSION: "1.95"

defaults:
  run:
    shell: bash

jobs:
  wheel:
    strategy:
      fail-fast: false
      matrix:
        runner:
          [ubuntu-24.04, ubuntu-24.04-arm, macos-15-intel, macos-15, windows-2025, windows-11-arm]
    runs-on: ${{ matrix.runner }}
    timeout-minutes: 120
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
      # The module uses Python's stable ABI, so one wheel serves 3.11 and every later version.
      - uses: PyO3/maturin-action@v1
        with:
          args: --release --out dist
          manylinux: "2_28"
          rust-toolchain: ${{ env.RUST_VERSION }}
      - name: Install it, and search
        working-directory: dist
        run: |
          python -m pip install --no-index ./*.whl
          python - <<'PYTHON'
          import hashlake

          hashlake.open("store", create=True).upsert([[1.0, 0.0], [0.0, 1.0]])
          assert hashlake.open("store").search([0.2, 0.9], k=1).ids == [1]
          PYTHON
      - uses: actions/upload-artifact@v4
        with:
          name: wheel-${{ runner.os }}-${{ runner.arch }}
          path: dist/*.whl
          if-no-files-found: error

  command:
    strategy:
      fail-fast: false
      matrix:
        include:
          # The container's glibc, 2.36, is older than the runner's, so more systems can run the result.
          - { target: x86_64-unknown-linux-gnu, runner: ubuntu-24.04, container: "rust:1.95-bookworm" }
          - { target: aarch64-unknown-linux-gnu, runner: ubuntu-24.04-arm, container: "rust:1.95-bookworm" }
          - { target: x86_64-apple-darwin, runner: macos-15-intel }
          - { target: aarch64-apple-darwin, runner: macos-15 }
          - { target: x86_64-pc-windows-msvc, runner: windows-2025, suffix: .exe }
          - { target: aarch64-pc-windows-msvc, runner: windows-11-arm, suffix: .exe }
    runs-on: ${{ matrix.runner }}
    container: ${{ matrix.container }}
    timeout-minutes: 120
    env:
      TARGET: ${{ matrix.target }}
      PROGRAM: hashlake${{ matrix.suffix }}
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - name: Build it, and run the demo
        run: |
          rustup toolchain install "$RUST_VERSION" --profile minimal --target "$TARGET" --no-self-update
          cargo "+$RUST_VERSION" build --locked --release --target "$TARGET" -p hashlake-cli
          "target/$TARGET/release/$PROGRAM" demo
      # An artifact does not keep a file's permissions, and an archive does.
      - name: Pack it
        run: |
          cp "target/$TARGET/release/$PROGRAM" .
          tar -czf "hashlake-$TARGET.tar.gz" "$PROGRAM" README.md CHANGELOG.md LICENSE-*
      - uses: actions/upload-artifact@v4
        with:
          name: command-${{ matrix.target }}
          path: hashlake-*.tar.gz
          if-no-files-found: error
