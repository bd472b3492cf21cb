"""The entry point. It keeps the garbage collector out of start-up and exit."""

import gc


def main() -> None:
    # Importing makes many objects and no garbage.
    gc.set_threshold(200_000)
    from imaginator.cli.main import run

    try:
        run()
    finally:
        gc.freeze()  # Spares the interpreter its last full collection.


if __name__ == "__main__":
    main()
