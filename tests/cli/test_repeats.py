import click
import pytest
from click.testing import CliRunner

from trainrouterd.cli.control import main


def single_options(command, *path):
    for each in command.params:
        is_single = isinstance(each, click.Option) and not (each.is_flag or each.multiple)
        if is_single and each.opts[-1] not in ("--socket", "--config"):
            yield " ".join(path), each.opts[0], each.opts[-1]
    for name, below in getattr(command, "commands", {}).items():
        yield from single_options(below, *path, name)


@pytest.mark.parametrize(("path", "first", "second"), list(single_options(main)))
def test_no_option_loses_a_value(path, first, second):
    result = CliRunner().invoke(main, [*path.split(), first, "1", second, "2"])
    assert result.exit_code == 2
    assert "takes one value, but was given '1' and '2'" in result.output


@pytest.mark.parametrize(
    ("words", "option"), [("{} show links", "--socket"), ("cert request {}", "--config")]
)
def test_the_last_socket_or_config_wins(tmp_path, words, option):
    both = f"{option} {tmp_path}/usual {option} {tmp_path}/other"
    said = CliRunner().invoke(main, words.format(both).split()).output
    assert f"{tmp_path}/other" in said and f"{tmp_path}/usual" not in said


def test_the_same_value_may_be_given_twice():
    result = CliRunner().invoke(main, ["init", "car", "--name", "x7", "--name=x7"])
    assert result.exit_code == 0 and 'name = "x7"' in result.output


def test_other_faults_are_reported_as_before():
    assert "No such option" in CliRunner().invoke(main, ["show", "links", "--rose", "1"]).output
    assert "requires an argument" in CliRunner().invoke(main, ["show", "links", "--rows"]).output
