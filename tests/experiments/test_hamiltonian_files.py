import pytest
from qiskit.quantum_info import SparsePauliOp

from qiskit_compshadow.experiments.benchmarks.hamiltonian_files import read_hamiltonian

EXACT = SparsePauliOp(["XXI", "IZY"], [-0.5, 0.002])


@pytest.mark.parametrize(
    "text",
    [
        "XXI -0.5\nIZY 2e-3\n",
        "# Énergie\n\n-0.5 * XXI  # A comment\r\n+ 0.002 * izy",
        "XXI\n(-0.5+0j)\nIZY\n(0.002-1e-18j)\n",
        'label,coefficient\n"XXI","-0.25"\n,\nIZY,.002\nXXI,-0.25',
        "XXI;-0.5;\nIZY\t0.002",
        ",pauli,coeff\n0,XXI,-0.5\n1,IZY,0.002\n",
        '"","coeff","pauli"\n"1",-0.5,"XXI"\n"2",0.002,"IZY"\n',
        "XXI,-0.5,0.0\nIZY;2e-3;0",
        "pauli\treal\timag\nXXI\t-0.5\t-0.0\nIZY\t0.002\t1e-20",
        "H2 at 0.74 A, run 3\n\nlabel,coefficient\nXXI,-0.5\nIZY,0.002",
        "XY model on 3 sites,,\n,pauli,coeff\n0,XXI,(-0.5+0j)\n1,IZY,(0.002+0j)",
        '{"num_qubits": 3, "terms": [["XXI", -0.5], ["IZY", 0.002]]}',
        '{"terms": {"XXI": -0.5, "IZY": 0.002}}',
        '{"XXI": -0.25, "IZY": "2e-3", "XXI": -0.25}',
        '[["XXI", -0.5], ["IZY", 0.002]]',
        '{"name": "mine", "paulis": [{"label": "XXI", "coeff": {"real": -0.5, "imag": 0.0}},'
        '{"coeff": 0.002, "label": "IZY"}]}',
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_each_form(text, encoding, tmp_path):
    (tmp_path / "file").write_bytes(text.encode(encoding))
    assert read_hamiltonian(tmp_path / "file") == EXACT


def test_qubit_zero_at_the_left_and_a_typeset_minus(tmp_path):
    (tmp_path / "file").write_text("IXX \u22120.5\nYZI\u00a00.002", encoding="utf-8")
    assert read_hamiltonian(tmp_path / "file", "left") == EXACT


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "no terms"),
        (b"XX 1\nXQ 1", "line 2 is 'XQ 1'"),
        (b"XQ\n1\nXX\n1", "line 1 is 'XQ'"),
        (b"XX 1\nXXX 1", "line 2 has 3 letters, and the first has 2"),
        (b"XX\n1\nZZ", "line 3 has no coefficient"),
        (b"XX\nZZ\n1", "line 1 has no coefficient"),
        (b"XX;0,5", "line 1 is '0,5'.*a point"),
        (b"XX 1 0", "line 1 is '1 0'"),
        (b"XX,(0.5)", "means as negative"),
        ("XX 10²".encode(), "line 1 is '10²'"),
        ("XX 1½".encode(), "line 1 is '1½'"),
        (b"XX,1,000.5", "line 1 is '1,000.5'"),
        (b"XX;1.000,5", "line 1 is '1.000,5'"),
        (b"XX,1,0\nYY,,0.0", "line 2 has an empty cell"),
        (b"XX,0.5,0.5", "not Hermitian"),
        (b"XQ 0.5\nXX 1", "line 1 is 'XQ 0.5'"),
        (b"xx 0.5\npauli,coeff\nXX 1", "line 2"),
        (b'{"XX": {"real": 0.5, "im": 1}}', r"fields \['im', 'real'\]"),
        (b'[{"label": "XX", "coeff": 0.5, "imag": 1}]', 'field "imag"'),
        (b'{"num_qubits": 3, "terms": [["XX", 1]]}', '"num_qubits" is 3'),
        (b"XX nan", "finite"),
        (b"XX 1+1j", "not Hermitian"),
        (b"0.5 X0 Y1", "line 1"),
        (b'{"XX": 1', "not valid JSON"),
        (b'{"XX": true}', "term 1 is 'True'"),
        (b'{"XX": null}', "term 1 is 'None'"),
        (b'{"energy": 1}', "label in term 1 is 'energy'"),
        (b'{"paulis": 1}', "not a list"),
        (b'[{"label": "XX"}]', "term 1 is neither"),
        (b"\x93NUMPY\x01\x00v\x00", "not text"),
        (None, "cannot be opened: no such file"),
    ],
)
def test_a_bad_file_is_refused_with_the_place_and_the_reason(content, message, tmp_path):
    if content is not None:
        (tmp_path / "file").write_bytes(content)
    with pytest.raises(ValueError, match=f"file .*{message}"):
        read_hamiltonian(tmp_path / "file")


@pytest.mark.parametrize(
    "text",
    [
        '{"num_qubits": 3.0, "paulis": [["XXI", -0.5], ["IZZ", 2]]}',
        'label,coeff,note\nXXI,-0.5,"hop, 1 of 2"\nIZZ,2,\n',
        "Comment;Pauli;Weight\nhopping X;XXI;-0.5\nZZ coupling;IZZ;2\n",
    ],
)
def test_a_width_with_a_decimal_point_and_a_column_of_notes(text, tmp_path):
    (tmp_path / "file").write_text(text)
    assert read_hamiltonian(tmp_path / "file").to_list() == [("XXI", -0.5), ("IZZ", 2)]


def test_a_note_does_not_hide_a_decimal_comma(tmp_path):
    (tmp_path / "file").write_text("label,coeff,note\nXXI,-0,5,hop\n")
    with pytest.raises(ValueError, match="line 2 has 4 cells"):
        read_hamiltonian(tmp_path / "file")
