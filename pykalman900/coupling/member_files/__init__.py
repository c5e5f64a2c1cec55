"""The parts of ``pykalman900 analyse``, which coupling/offline.py puts together."""
