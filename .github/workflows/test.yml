name: test

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-24.04
    timeout-minutes: 30
    strategy:
      matrix:
        python: ["3.11", "3.14"]
    steps:
      - uses: actions/checkout@v4
        with:
          # The upgrade tests need the released commit.
          fetch-depth: 0
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - run: |
          sudo apt-get update
          sudo apt-get install -y --no-install-recommends asterisk-moh-opsound-g722 ffmpeg minimodem prometheus sox
      # With CI set, a test that lacks something fails. The speech corpus is not here, so those tests must skip.
      - run: env -u CI make test test-slow
