# conda env create -f environment.yml
# pyproject.toml lists the packages, for conda and nox alike.
name: fedqueue
channels:
  - conda-forge
dependencies:
  - python=3.11
  - pip
  - pip:
      - --editable .[dev]
