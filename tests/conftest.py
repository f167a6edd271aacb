import os

# The tests run in several processes, whose BLAS threads would only fight each other for the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
