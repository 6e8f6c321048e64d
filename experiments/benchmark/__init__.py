"""Speed and scale. Only the modules named `torch_*` import PyTorch as they load."""
