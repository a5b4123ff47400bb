name: tests

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  quick:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, macos-15, windows-latest] # that macOS runner is ARM, with MPS
    runs-on: ${{ matrix.os }}
    timeout-minutes: 75
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.12"
          cache: pip
      - run: python -m pip install -e ".[dev]"
      - run: python -m pytest -n 2
      - name: Check the device
        if: ${{ !cancelled() && runner.os != 'Linux' }}
        shell: bash
        run: python -m mssim_torch.check | tee report.md
      - name: Keep the report
        if: ${{ !cancelled() && runner.os != 'Linux' }}
        uses: actions/upload-artifact@v4
        with:
          name: check-${{ matrix.os }}
          path: report.md
