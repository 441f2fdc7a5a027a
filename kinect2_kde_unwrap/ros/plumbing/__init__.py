"""What the nodes are made of: parameters, topics, sources, threads and diagnostics."""
