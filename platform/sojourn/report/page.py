"""One self-contained page: the findings, whether they can be trusted, then the detail."""

import importlib.resources
import json
from collections.abc import Mapping

import jinja2
import pandas as pd

from sojourn.report.charts import svg
from sojourn.report.parts import Content
from sojourn.report.sections import Entry
from sojourn.report.tables import cell, without_empty_columns
from sojourn.schemas.run import DataSummary, Summary

MAX_ROWS = 300  # of one parameter; estimates.csv has them all
_CARD = """<div><h4>{{ content.title }}</h4>
{% if not summary.fit.converged %}<p><b>This run has not converged.</b></p>{% endif %}
<ul>{% for finding in content.findings %}<li>{{ finding }}</li>{% endfor %}</ul>
{% for warning in summary.warnings %}<p><b>Warning:</b> {{ warning }}</p>{% endfor %}
{{ table | safe }}<p>Report: <code>{{ report }}</code></p></div>"""


def render(content: Content, estimates: pd.DataFrame, summary: Summary, job: Mapping[str, object]) -> str:
    """The HTML of report.html."""
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"cell": cell, "svg": svg, "is_number": pd.api.types.is_numeric_dtype}
    template = importlib.resources.files("sojourn.report").joinpath("page.html").read_text(encoding="utf-8")
    return environment.from_string(template).render(
        content=content,
        summary=summary,
        rows=_row_counts(summary.data),
        estimates={
            name: (_for_reading(rows.head(MAX_ROWS)), len(rows))
            for name, rows in estimates.groupby("parameter", sort=False)
        },
        job=json.dumps(job, indent=2, ensure_ascii=False),
    )


def render_card(content: Content, estimates: pd.DataFrame, summary: Entry, report: str) -> str:
    """A run in brief, for a notebook."""
    table = without_empty_columns(estimates).map(cell).to_html(index=False, border=0)
    return (
        jinja2.Environment(autoescape=True)
        .from_string(_CARD)
        .render(content=content, summary=summary, table=table, report=report)
    )


def _for_reading(rows: pd.DataFrame) -> pd.DataFrame:
    names = {"se": "std. error", "lower": "2.5%", "upper": "97.5%", "r_hat": "R-hat", "ess": "effective draws"}
    return without_empty_columns(rows.drop(columns="parameter").round({"ess": 0})).rename(columns=names)


def _row_counts(data: DataSummary) -> pd.DataFrame:
    counts = {"rows read": data.rows_read} | {f"rows set aside: {reason}": n for reason, n in data.set_aside.items()}
    counts["rows used"] = data.rows_used
    for name, value in (data.model_extra or {}).items():
        if name == "tables":
            name, value = "rows read", {table: own["rows_read"] for table, own in value.items()}
        counts |= {f"{name}: {part}": n for part, n in value.items()} if isinstance(value, dict) else {name: value}
    return pd.DataFrame({"what": [name.replace("_", " ") for name in counts], "count": list(counts.values())})
