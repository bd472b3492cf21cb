import json

import pytest
from click.testing import CliRunner

from imaginator.cli.main import command_line


@pytest.fixture
def ask(site):
    def ask(*arguments, status=0):
        done = CliRunner().invoke(command_line, site.command(*arguments)[3:], catch_exceptions=False)
        assert done.exit_code == status, done.output
        return json.loads(done.stdout) if "--json" in arguments else done

    return ask
