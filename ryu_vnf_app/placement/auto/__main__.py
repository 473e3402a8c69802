"""Compiles the search core into its on-disk cache."""

import argparse
import os
import sys
import time

from ryu_vnf_app.placement.auto import cache, compilation


def main() -> None:
    parser = argparse.ArgumentParser(prog=f"python -m {__package__}", description=__doc__)
    parser.add_argument("--background", action="store_true", help=argparse.SUPPRESS)  # the lock is inherited
    if parser.parse_args().background:
        os.nice(10)
        compilation.fill_cache()
        return
    directory, started = cache.cache_directory(), time.monotonic()
    if directory is None:
        sys.exit(f"no directory for the cache can be written; name one in {cache.CACHE_VARIABLE}")
    if not compilation.is_compiled():
        print("Compiling the search core, once. This takes about a minute.", flush=True)
    compilation.compile_core()
    print(f"The search core is ready in {directory} ({time.monotonic() - started:.1f} s).")


if __name__ == "__main__":
    main()
