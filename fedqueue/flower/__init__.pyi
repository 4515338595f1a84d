from .client import client_app as client_app
from .client import train_arrays as train_arrays
from .client import train_module as train_module
from .recording import RecordingGrid as RecordingGrid
from .result import Served as Served
from .result import Stopped as Stopped
from .result import load_served as load_served
from .serving import serve as serve
