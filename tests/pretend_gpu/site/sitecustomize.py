"""Install the pretended GPU as soon as this process has imported torch, if it ever does."""

import sys
from importlib.machinery import PathFinder, SourceFileLoader
from pathlib import Path


class TorchLoader(SourceFileLoader):
    def exec_module(self, module):
        super().exec_module(module)
        sys.path.append(str(Path(__file__).parents[3]))
        from tests.pretend_gpu import install

        install()


class TorchFinder:
    @staticmethod
    def find_spec(name, path, target=None):
        spec = PathFinder.find_spec(name) if name == "torch" else None
        if spec is not None:
            spec.loader = TorchLoader(name, spec.origin)
        return spec


sys.meta_path.insert(0, TorchFinder)
