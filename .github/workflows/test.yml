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

  image:
    runs-on: ubuntu-24.04
    timeout-minutes: 20
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          # The wheels are fetched by this Python, for the image's.
          python-version: "3.11"
      - run: |
          sudo apt-get update
          sudo apt-get install -y --no-install-recommends baresip-core buildah debian-archive-keyring debootstrap prometheus
      - run: sudo env CI=true make test-image PYTHON="$(command -v python)"
