"""Where a plant should run and how much it can take: steady-state optimum, flexibility index, surrogates."""

import lazy_loader

# The export list is in __init__.pyi. Loading on first use keeps commands quick to start.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
