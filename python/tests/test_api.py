"""The package and the command keep the last release's promises: see spec/released/README.md.

After adding to either, run this with UPDATE_DOCS=1.
"""

from bed import PROGRAMS, ROOT

from promises import dicts, flags, lists, output, python


def test_the_package(tmp_path):
    lists.check("python", [*python.package(), *dicts.returned(tmp_path)])


def test_the_command(tmp_path):
    program, session = PROGRAMS / "hashlake", output.SESSION.read_text().splitlines()
    helps = dict(flags.helps(program))
    for command in (name for name, text in helps.items() if not flags.subcommands(text)):
        assert any(f"{line} ".startswith(f"{command} ") for line in session), (
            f"{output.SESSION} needs a line that runs `{command}`"
        )
    accepted = [line for it in helps.items() for line in flags.accepted(*it)]
    printed = output.printed(program, session, tmp_path)
    lists.check("command", [*accepted, *flags.variables(ROOT), *printed])
