import maps
import pandas as pd
import panels
import pytest

import tractwise as tw
from tractwise.data.area_names import area_labels
from tractwise.models.common.model import specification_of


def names_of(model):
    spec = specification_of(model)
    return getattr(spec, "inputs", spec).area_names


def test_names_come_from_the_table_of_areas_by_id_and_are_saved(areas, tmp_path):
    listed = pd.DataFrame({"area": [*areas["area"], "extra"]}).assign(town=lambda own: "Town " + own["area"])[::-1]
    fit = tw.Regression("count ~ poverty", areas, "poisson", ids="area", areas=listed, names="town").fit("ml")
    fit.save(tmp_path / "fit.nc")
    assert names_of(tw.load(tmp_path / "fit.nc")).to_dict() == {id: f"Town {id}" for id in listed["area"]}


def test_a_panel_takes_the_last_name_and_says_so():
    data = panels.simulate(periods=5).assign(town=lambda own: "Town " + own["area"])
    data.loc[(data["area"] == "03") & (data["period"] > "2014-03"), "town"] = "New town"
    model = panels.model(data.sample(frac=1, random_state=0), names="town")
    assert names_of(model)[["02", "03"]].tolist() == ["Town 02", "New town"]
    assert "several names for 1 area (03)" in repr(model)
    with pytest.raises(tw.InputError, match="must give each area one name"):
        panels.model(data, names="period")


def test_a_column_that_the_data_lack_is_refused(areas):
    with pytest.raises(tw.InputError, match="`names` names the column 'town'"):
        maps.model(areas, names="town")


def test_an_id_tells_like_names_apart_and_stands_in_for_a_blank():
    names = pd.Series(["Lee", "Lee", None, "Clay"], dtype="str")
    assert area_labels(pd.Index([1, 2, 3, 4]), names) == ["Lee (1)", "Lee (2)", "3", "Clay"]
