# A starting point; docs/reference.md lists every parameter.
/**/unwrap:
  ros__parameters:
    preset: default
    backend: auto
    min_depth: 0.5
    max_depth: 18.75
    confidence_threshold: 0.5

/**/bridge:
  ros__parameters:
    loop: true
