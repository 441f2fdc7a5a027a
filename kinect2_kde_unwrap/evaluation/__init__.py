"""The paper's experiments: rates, baselines, ground truth, noise fits and meshes."""
