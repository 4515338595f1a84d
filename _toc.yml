format: jb-book
root: book/index
parts:
  - caption: Start here
    chapters:
      - file: book/gallery
      - file: notebooks/tour
  - caption: Asynchronous learning
    chapters:
      - file: book/model
      - file: notebooks/async_theory_check
      - file: notebooks/figure_01_staleness_term
      - file: notebooks/async_optimiser
      - file: notebooks/figure_02_rounds
      - file: notebooks/figure_03_concurrency
      - file: notebooks/figure_04_wall_clock
      - file: notebooks/figure_05_few_labels
      - file: notebooks/figure_06_disjoint
      - file: notebooks/figure_07_deterministic_rounds
      - file: notebooks/figure_08_lognormal_rounds
      - file: notebooks/figure_09_splits_in_time
      - file: notebooks/figure_10_deterministic_time
      - file: notebooks/figure_11_lognormal_time
      - file: notebooks/async_gain
      - file: notebooks/async_routing_map
      - file: notebooks/async_convergence
      - file: notebooks/async_links
  - caption: FedDES
    chapters:
      - file: notebooks/feddes_simulator
      - file: notebooks/feddes_scenario
      - file: notebooks/feddes_validation
      - file: notebooks/feddes_events
      - file: notebooks/feddes_links
      - file: notebooks/feddes_transformer
      - file: notebooks/feddes_training
      - file: notebooks/feddes_buffer
      - file: notebooks/flower_deployment
  - caption: Lower bounds
    chapters:
      - file: notebooks/balancing_model
      - file: notebooks/balancing_transformations
      - file: notebooks/theorem_1_least_flexible
      - file: notebooks/theorem_2_mean_degree
      - file: notebooks/balancing_example
      - file: notebooks/balancing_looseness
      - file: notebooks/balancing_pooled
      - file: notebooks/theorem_3_limits
      - file: notebooks/balancing_growth
  - caption: Findings
    chapters:
      - file: book/ledger
      - file: book/errata
      - file: book/conclusion
  - caption: How to
    chapters:
      - file: book/howto/recommend
      - file: book/howto/plan
      - file: book/howto/constants
      - file: book/howto/simulate
      - file: book/howto/calibrate
      - file: book/howto/predict
      - file: book/howto/strategy
      - file: book/howto/flower
      - file: book/howto/bounds
      - file: book/howto/train
      - file: book/howto/finetune
      - file: book/howto/run
  - caption: Reference
    chapters:
      - file: book/reference/glossary
      - file: book/reference/files
      - file: book/reference/federation
      - file: book/reference/training
      - file: book/reference/flower
      - file: book/api/index
        sections:
          - file: book/api/queueing
          - file: book/api/federation
          - file: book/api/balancing
          - file: book/api/learning
          - file: book/api/choosing
          - file: book/api/flower
          - file: book/api/experiments
      - file: book/reference/benchmarks
      - file: book/reference/status
      - file: book/reference/citing
      - file: book/reference/contributing
      - file: book/reference/bibliography
