site_name: hdtorch
theme: readthedocs
markdown_extensions: [tables]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            inherited_members: true
            merge_init_into_class: true
            filters: ["!^_", "!^(extra_repr|load_state_dict|statistics|solve|input_.*|.*_rows)$"]
            docstring_options: { warnings: false }
nav:
  - The ideas: index.md
  - A last layer in closed form: head.md
  - Encoders and D: encoders.md
  - Tuning an encoder: tuning.md
  - Densities: densities.md
  - Comparing samples: comparing.md
  - Regression: regression.md
  - Differential equations: equations.md
  - Classification: classification.md
  - Self-tuning estimators: estimators.md
  - Tables: tables.md
  - Signals: signals.md
  - Images: images.md
  - Graphs: graphs.md
  - Memories and factors: memory.md
  - Bayesian optimisation: optimisation.md
  - Batches and processes: batches.md
  - Networks and export: networks.md
  - Training tools: tools.md
  - Inputs and limits: inputs.md
  - Back ends and installing: backends.md
  - GPUs: gpus.md
  - Benchmarks: benchmarks.md
  - The paper: paper.md
  - Coming from Torchhd: torchhd.md
  - Architecture: architecture.md
  - API reference: reference.md
