"""The paper's U-Net, and its training squares."""
