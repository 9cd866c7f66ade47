"""How much of the manifold each point stands for, and where the support ends."""
