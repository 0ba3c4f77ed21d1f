# The pages and the navigation come from hooks.py. Build with scripts/docs.sh.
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

theme:
  name: material
  font: false # These would come from another host.
  icon: { logo: material/sine-wave }
  palette: { primary: blue grey, accent: deep orange }
  features: [content.code.copy, navigation.footer, navigation.indexes, navigation.tabs, toc.follow]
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
