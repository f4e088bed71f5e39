"""One fitted density: a chain of transforms, and a mixture of Gaussians in the coordinates that they give."""
