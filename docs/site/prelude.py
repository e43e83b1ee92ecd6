"""What runs unseen before a page's first block. It changes how output looks, and nothing that is computed."""


def _tidy_output() -> None:
    import logging
    import sys
    import warnings

    from tractwise.inference.sampling import Bar

    show = Bar.__init__
    Bar.__init__ = lambda bar, shown: show(bar, False)
    logging.disable(logging.INFO)
    warnings.filterwarnings("ignore", "DataTree.ds is deprecated")  # xarray's word to ArviZ
    warnings.showwarning = lambda message, kind, *_: print(f"{kind.__name__}: {message}", file=sys.stderr)


def _shell(commands: list[str]) -> None:
    import shlex

    from tractwise.cli.main import main

    for command in commands:
        try:
            status = main(shlex.split(command, comments=True)[1:])
        except SystemExit as stop:  # as after --help
            status = stop.code
        if status:
            raise RuntimeError(f"This command failed: {command}")


_tidy_output()
