import numpy as np
import openpyxl
import pytest

from scenario_gen import InputError
from scenario_gen.reading.tables import read_table

CLEAN = "bus,cost\n007,1250.5\nMühle Süd,-3\n"


def read(tmp_path, content, required=("bus", "cost")):
    path = tmp_path / "table.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_table(path, required)


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", "\n,\n", ",,\n")),
        *(CLEAN.replace(",", separator) for separator in (";", "\t", "|", " , ")),
        "sep=;\nBUS;Cost\n007;1.250,5\nMühle Süd;\u22123\n",
        'bus,cost\n"007","1,250.5"\nMu\u0308hle\u00a0Süd,-3.0\n',
        "bus;cost\n007;1 250,5\nMühle Süd;-3\n",
        'Sites, north\n# a "remark\n\n' + CLEAN + "# 9,9\n\nSource: the utility\n",
        CLEAN + "Total,1247.5\n",
        ",bus,cost\n0,007,1250.5\n1,Mühle Süd,-3\n",
    ],
)
def test_forms_of_one_table(tmp_path, content):
    table = read(tmp_path, content)
    assert table.text("bus") == ["007", "Mühle Süd"]
    assert table.numbers("cost").tolist() == [1250.5, -3]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("bus,costs\n1,2\n", "Did you mean 'costs'"),
        ("bus,cost\n1,2,5\n", "line 2: has 3 cells"),
        ("bus;cost\n1;1,234\n", "ambiguous"),
        ("bus;cost\n1;1.234\n", "ambiguous"),
        ("bus;cost\n1;1,5\n2;2.5\n", "line 3.*mixes decimal marks"),
        ("title\n\nbus,cost\n1,12 kW\n", "line 4: '12 kW'"),
        ("bus,cost\n1,inf\n", "not a number"),
        ("bus,cost\n1,1_2\n", "not a number"),
        ("<table></table>", "no readable table"),
        ("bus,cost\n1,1e999\n", "not a number"),
        ("bus,cost\n1,2\n3\n", "line 3: 'cost' is empty"),
        ("bus,cost,cost\n1,2,3\n", "2 columns are called"),
        ('bus,cost\n"1,2\n3,4\n', "line 2: a quote is never closed"),
        (b"\x1f\x8b\x08\x00\x01\x02", "not a text file"),
    ],
)
def test_refusals_name_the_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content).numbers("cost")


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1250", ["Łódź", "Wrocław", "Gdańsk", "České Budějovice", "Győr"]),
        ("cp1252", ["Köln", "Straße", "Genève", "Sète", "Château", "Crèche", "Tromsø", "Peñalba", "£/MWh", "W/m²"]),
        ("cp1251", ["Москва", "Київ"]),
        ("utf-8", ["é", "°", "Łódź", "東京", "Ã©", "BMü", "~{ab~}", "+AGE-"]),
        ("utf-16-le", ["A", "Łódź", "Москва"]),
    ],
)
@pytest.mark.parametrize("rows_before", [0, 30_000])
def test_one_name_beyond_ascii(tmp_path, encoding, names, rows_before):
    for name in names[: 1 if rows_before else None]:
        content = "bus,cost\n" + "plain,1.5\n" * rows_before + f"{name},2\n"
        assert read(tmp_path, content.encode(encoding)).text("bus")[-1] == name


@pytest.mark.parametrize("separator", [",", ";", "\t", "|"])
@pytest.mark.parametrize("within", [",", ";", "|"])
def test_another_separator_within_cells(tmp_path, separator, within):
    note = f"North{within} South{within} Town Hall"
    cells = ["15 Apr 2024 08:00:00", "7", "2", f'"{note}"' if within == separator else note]
    table = read(tmp_path, "\n".join(map(separator.join, [["since", "bus", "cost", "note"], *[cells] * 20])))
    assert table.text("note") == [note] * 20


def test_html_with_spans_and_a_remark(tmp_path):
    table = read(
        tmp_path,
        "<html><body><p>Prices in €</p><table><thead><tr><th colspan=3>Sites</th></tr><tr><th>area<th>bus<th>cost"
        "</thead><tr><td rowspan=2>N<td>007<td>1.250,5<tr><td>NA<td>3</table></body></html>",
    )
    assert (table.text("area"), table.text("bus")) == (["N", "N"], ["007", "NA"])
    assert table.numbers("cost").tolist() == [1250.5, 3] and "Prices in €" in table.remark_text


def test_excels_xml_leaves_out_empty_cells(tmp_path):
    def row(*cells):
        return "<Row>" + "".join(f"<Cell {index}><Data>{text}</Data></Cell>" for index, text in cells) + "</Row>"

    rows = row(("", "bus"), ("", "note"), ("", "cost")) + row(("", "A"), ('ss:Index="3"', 5))
    table = read(tmp_path, f'<?xml version="1.0"?><Workbook><Worksheet><Table>{rows}</Table></Worksheet></Workbook>')
    assert table.text("note") == [""] and table.numbers("cost") == [5]


def test_another_column_settles_the_decimal_mark(tmp_path):
    assert read(tmp_path, "bus;cost;x\n1;1.234;0,5\n").numbers("cost") == [1234]
    assert read(tmp_path, 'bus,cost,x\n1,1.234,"0,5"\n').numbers("cost") == [1234]
    assert read(tmp_path, "bus,cost\n1,1.234\n").numbers("cost") == [1.234]


def test_guarded_names_and_a_header_alone(tmp_path):
    assert read(tmp_path, "bus\n'=A\n''-B\n's Hertogenbosch\n", ("bus",)).text("bus") == [
        "=A",
        "'-B",
        "'s Hertogenbosch",
    ]
    assert len(read(tmp_path, "bus,cost\n")) == 0


def test_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    page = book.create_sheet("sites")
    for row in (["Sites"], [], ["bus", "cost"], [18.0, 1.234], ["007", "2,5"], [3, None]):
        page.append(row)
    book.save(tmp_path / "sites.xlsx")
    table = read_table(tmp_path / "sites.xlsx", ("bus",))
    assert table.text("bus") == ["18", "007", "3"] and table.place(0).endswith("line 4")
    assert np.array_equal(table.numbers("cost", allow_empty=True), [1.234, 2.5, np.nan], equal_nan=True)
    page.append([4, "=1+1"])
    book.save(tmp_path / "sites.xlsx")
    with pytest.raises(InputError, match="line 7: its formulas have no saved results"):
        read_table(tmp_path / "sites.xlsx", ("bus",))


def test_merged_cells_count_towards_the_limit(tmp_path):
    with pytest.raises(InputError, match="limit of 10,000,000 cells"):
        read(tmp_path, "<table><tr>" + "<td colspan=300 rowspan=300>x" * 2000)


def test_too_many_rows(tmp_path):
    with pytest.raises(InputError, match="limit of 2,000,000 rows"):
        read(tmp_path, "1\n" * 2_000_001)
