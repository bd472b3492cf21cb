"""The entry point. It keeps the garbage collector out of start-up and exit."""

import gc
import os
import sys


def main() -> None:
    if sys.getfilesystemencoding() != "utf-8":
        # An image's names and variables are UTF-8 in any locale, and only a new process can switch to that.
        os.environ["PYTHONUTF8"] = "1"
        os.execv(sys.executable, [sys.executable, "-X", "utf8", *sys.orig_argv[1:]])
    # Importing makes many objects and no garbage.
    gc.set_threshold(200_000)
    from imaginator.cli.main import run

    try:
        run()
    finally:
        gc.freeze()  # Spares the interpreter its last full collection.


if __name__ == "__main__":
    main()
