"""The start of refinement: `guide` tells surfaces apart, `patch_fit` fits planes, and `blend` joins them."""
