"""One table, written in the many ways that people, spreadsheets and GIS programs write it."""

import csv
import gzip
import io
import re
import unicodedata
import zipfile

import geopandas
import openpyxl
import pandas as pd
from shapely import box


def text(table, separator=",", number=str, missing="", header=str, **dialect):
    def cell(value):
        return missing if pd.isna(value) else value if isinstance(value, str) else number(value)

    rows = [[header(name) for name in table], *([*map(cell, row)] for row in table.itertuples(index=False))]
    csv.writer(out := io.StringIO(), delimiter=separator, **{"lineterminator": "\n"} | dialect).writerows(rows)
    return out.getvalue()


def grouped(thousands, decimal):
    return lambda value: f"{value:,}".translate({ord(","): thousands, ord("."): decimal})


def with_gaps(table):
    header, first, rest = text(table).split("\n", 2)
    empty = "," * header.count(",")
    return f"{header}\n\n{first}\n{empty}\n  \n{rest}{empty}\n\n"


TEXTS = {
    "plain": text,
    "tabs": lambda t: text(t, "\t"),
    "bars": lambda t: text(t, "|"),
    "semicolons": lambda t: text(t, ";"),
    "sep line": lambda t: "sep=;\r\n" + text(t, ";"),
    "all quoted": lambda t: text(t, quoting=csv.QUOTE_ALL),
    "windows lines": lambda t: text(t, lineterminator="\r\n"),
    "old mac lines": lambda t: text(t, lineterminator="\r"),
    "utf-8 with a mark": lambda t: text(t).encode("utf-8-sig"),
    "utf-16": lambda t: text(t, "\t").encode("utf-16"),
    "utf-16 with no mark": lambda t: text(t).encode("utf-16-be"),
    "windows-1252": lambda t: text(t).encode("cp1252"),
    "separate accents": lambda t: unicodedata.normalize("NFD", text(t)),
    "gzip": lambda t: gzip.compress(text(t).encode()),
    "decimal commas": lambda t: text(t, ";", grouped("", ",")),
    "quoted decimal commas": lambda t: text(t, ",", grouped("", ",")),
    "thousands commas": lambda t: text(t, ",", grouped(",", ".")),
    "thousands points": lambda t: text(t, ";", grouped(".", ",")),
    "thousands spaces": lambda t: text(t, ";", grouped("\u202f", ",")),
    "thousands apostrophes": lambda t: text(t, ";", grouped("'", ".")),
    "title": lambda t: f"Counts by area{',' * (t.shape[1] - 1)}\n\n{text(t)}",
    "title with a comma": lambda t: f"Counts by area, 2014\n\n{text(t)}",
    "export details": lambda t: f"Exported:,2023-04-09\nSource:,Police\n{text(t)}",
    "footnotes": lambda t: f"{text(t)}\nSource: the police\nFigures are provisional\n",
    "empty rows": with_gaps,
    "empty last column": lambda t: text(t, lineterminator=",\n"),
    "stray spaces": lambda t: text(t).replace(",", " ,\xa0"),
    "capitals in the header": lambda t: text(t, header=lambda name: f" {name.upper().replace(' ', '  ')} "),
    "row numbers": lambda t: t.to_csv(),
    **{f"missing as {word}": lambda t, word=word: text(t, missing=word) for word in ("NA", "#N/A", "NULL", "..", "-")},
}


def workbook(table, path, cell=lambda value: value, above=(), sheets=()):
    book = openpyxl.Workbook()
    for row in (*above, list(table), *table.itertuples(index=False)):
        book.active.append([None if pd.isna(value) else cell(value) for value in row])
    for name in sheets:
        book.create_sheet(name, 0).append(["How these figures were made"])
    book.save(path)
    return book


def as_excel_types_it(table, path):
    """Ids become numbers that a format pads, and dates become dates."""

    def cell(value):
        is_date = isinstance(value, str) and re.fullmatch(r"\d{4}-\d\d-\d\d", value)
        return pd.Timestamp(value) if is_date else int(value) if isinstance(value, str) and value.isdigit() else value

    book = workbook(table, path, cell)
    for column, (_, values) in zip(book.active.columns, table.items(), strict=True):
        for own in column if str(values.iloc[0]).startswith("00") else ():
            own.number_format = "000"
    book.save(path)


def as_map(table):
    return geopandas.GeoDataFrame(table, geometry=[box(k, 0, k + 1, 1) for k in range(len(table))], crs=3857)


def dbf(table, path, encoding="UTF-8", cpg=True):
    as_map(table).to_file(path.with_suffix(".shp"), encoding=encoding)
    for suffix in (".shp", ".shx", *([] if cpg else [".cpg"])):
        path.with_suffix(suffix).unlink()


def zipped(table, path):
    (folder := path.with_suffix("")).mkdir()
    as_map(table).to_file(folder / "map.shp")
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("__MACOSX/export/._map.shp", "not a shapefile")
        for member in folder.iterdir():
            archive.write(member, f"export/{member.name}")


def with_styles(table, path):
    as_map(table).to_file(path, layer="data")
    as_map(table[:1]).to_file(path, layer="layer_styles")


FILES = {
    "excel": (".xlsx", workbook),
    "excel with a title": (".xlsx", lambda t, path: workbook(t, path, above=[["Counts by area"], []])),
    "excel with a sheet of notes": (".xlsx", lambda t, path: workbook(t, path, sheets=["Read me"])),
    "excel with padded ids and dates": (".xlsx", as_excel_types_it),
    "excel with numbers as text": (".xlsx", lambda t, path: workbook(t, path, str)),
    "text named xls": (".xls", lambda t, path: path.write_bytes(text(t, "\t").encode())),
    "parquet": (".parquet", lambda t, path: t.to_parquet(path)),
    "dbf": (".dbf", dbf),
    "dbf with a cpg": (".dbf", lambda t, path: dbf(t, path, "cp850")),
    "dbf in utf-8 with no cpg": (".dbf", lambda t, path: dbf(t, path, cpg=False)),
    "dbf in windows-1252 with no cpg": (".dbf", lambda t, path: dbf(t, path, "cp1252", cpg=False)),
    "shapefile": (".shp", lambda t, path: as_map(t).to_file(path)),
    "zipped shapefile": (".zip", zipped),
    "geopackage": (".gpkg", with_styles),
    "geojson": (".geojson", lambda t, path: as_map(t).to_file(path)),
    "geojson with numbers as text": (".geojson", lambda t, path: as_map(t.astype("str")).to_file(path)),
}
FORMS = [*TEXTS, *FILES]


def written(table, form, stem):
    """The path of the table in that form."""
    if form in FILES:
        suffix, write = FILES[form]
        write(table, path := stem.with_suffix(suffix))
    else:
        content = TEXTS[form](table)
        (path := stem.with_suffix(".csv")).write_bytes(content if isinstance(content, bytes) else content.encode())
    return path
