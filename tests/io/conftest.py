import pytest

import jaxsketch as js


@pytest.fixture(scope="module")
def write(tmp_path_factory):
    folder = tmp_path_factory.mktemp("files")

    def write(content, name="data.csv"):
        path = folder / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture(scope="module")
def refusal():
    def refusal(path, line, *phrases, read=js.io.read_matrix, **options):
        """Reading fails with one line of text that has the file, the line and these phrases."""
        with pytest.raises(js.io.FileFormatError) as caught:
            read(path, **options)
        message = str(caught.value)
        assert message.startswith(f"{path}: " if line is None else f"{path}, line {line}: ")
        assert message.isprintable()
        assert [phrase for phrase in phrases if phrase not in message] == [], message

    return refusal
