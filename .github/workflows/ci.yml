name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  checks:
    runs-on: ubuntu-latest
    timeout-minutes: 120
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0  # A test installs the package from this clone's git URL.
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: .ci/run

  # The example, the quick tests, and the slow ones that depend on the system: files, caches and worker processes.
  platforms:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, macos-latest, windows-latest]
        python: ["3.10", "3.14"]  # The oldest and the newest that pandapower takes.
    runs-on: ${{ matrix.os }}
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - run: python scripts/dev.py demo
      - run: python scripts/dev.py test
      - run: >-
          python scripts/dev.py test -m slow
          tests/results tests/test_net_files.py tests/test_kernels.py tests/engine/test_workers.py
