from stream_xmatch._arrays import Array
from stream_xmatch._model.settings import Model

def place(rows: Array, model: Model) -> Array: ...
