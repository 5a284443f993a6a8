from types import ModuleType


class NumpyLogistic:
    pass


class NativeLogistic(NumpyLogistic):
    kernels: ModuleType
    isa: str
