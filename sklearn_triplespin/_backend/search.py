from types import ModuleType


class NumpySearch:
    pass


class NativeSearch(NumpySearch):
    kernels: ModuleType
    isa: str
