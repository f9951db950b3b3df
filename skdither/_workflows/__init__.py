"""The calls made for people: labels in, labelled results and sentences out.

``__init__.pyi`` lists them. Each loads on first use, so that ``estimate`` need not wait for scikit-learn.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
