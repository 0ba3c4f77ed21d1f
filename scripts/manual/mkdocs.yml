# hooks.py gathers the pages, and adds the notebooks, the API and the changelog to the navigation.
# Build with scripts/docs.sh.
site_name: trefftz_jax
docs_dir: static
site_dir: ../../output/site
hooks: [hooks.py]
strict: true
# So that the site also works when it is opened from a folder.
use_directory_urls: false
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

# The README lists the same pages, in the same groups.
nav:
  - Home: README.md
  - Tutorial:
      - Your first solves: docs/tutorial.md
      - Installing: docs/install.md
  - Guides:
      - Stating a problem:
          - Potentials, sides and masses: docs/problems.md
          - Open boundaries: docs/open_boundaries.md
          - Time-dependent potentials and sources: docs/fields.md
          - Nonlinear terms: docs/nonlinear.md
          - Magnetic fields: docs/vector_potentials.md
          - Several components: docs/components.md
          - Optical beams: docs/optics.md
          - Meshes: docs/meshes.md
          - Mesh files: docs/mesh_files.md
          - Profiles from files: docs/profiles.md
      - Solving in time:
          - Solving to a tolerance: docs/automatic.md
          - Problems in a box: docs/grids.md
          - Choosing the steps and the basis: docs/solving.md
          - Continuing and reversing a run: docs/stages.md
          - Measuring a solution: docs/measuring.md
          - Pictures: docs/pictures.md
          - Saving and exporting: docs/files.md
      - Stationary problems:
          - Overview: docs/spectra.md
          - Energy levels: docs/eigenstates.md
          - Ground states: docs/ground_states.md
          - Resonances: docs/resonances.md
          - Transmission: docs/transmission.md
          - Scattering states: docs/scattering.md
      - Many solves:
          - Gradients: docs/gradients.md
          - Tuning: docs/tuning.md
          - GPUs and clusters: docs/devices.md
  - Explanation:
      - Method and design: docs/design.md
      - How the automatic solve works: docs/how_the_automatic_solve_works.md
      - How the grid works: docs/how_the_grid_works.md
      - How fields work on cells: docs/how_fields_work_on_cells.md
      - How open boundaries work: docs/how_open_boundaries_work.md
      - How the spectra work: docs/how_the_spectra_work.md
      - How tuning works: docs/how_tuning_works.md
      - The paper, reproduced: docs/paper.md
  - Reference:
      - Glossary: docs/glossary.md
      - Bases: docs/bases.md
      - Warnings and limits: docs/limits.md
      - Accuracy: docs/accuracy.md
      - Speed: docs/speed.md
      - The file format: docs/format.md
      - Worked examples: docs/examples.md

theme:
  name: material
  font: false # These would come from another host.
  icon: { logo: material/sine-wave }
  palette: { primary: blue grey, accent: deep orange }
  features: [content.code.copy, navigation.footer, navigation.indexes, navigation.sections, navigation.tabs, toc.follow]
extra_css: [site.css]

markdown_extensions:
  - admonition
  - attr_list
  - md_in_html
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      # The anchors that git hosts give.
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [../..]
          options:
            docstring_section_style: list
            # One entry may describe several arguments, as "x, y, z:" does.
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }
            extensions: [signatures.py]
            filters: ["!^_", "^__call__$"]
            group_by_category: false
            line_length: 88
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            signature_crossrefs: true
