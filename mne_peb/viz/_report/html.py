"""One ``mne.Report`` from what the steps had to say."""

import re
from html import escape
from pathlib import Path

import mne

from ..._base.saved.files import atomic_write
from ..._base.typing import Json

# How the methods paragraph cites a work, and its line in the list.
REFERENCES = {
    "Gramfort et al., 2013": "MEG and EEG data analysis with MNE-Python. Front. Neurosci. "
    "doi:10.3389/fnins.2013.00267",
    "Fischl et al., 1999": "High-resolution intersubject averaging and a coordinate system "
    "for the cortical surface. Hum. Brain Mapp. 8, 272-284",
    "Desikan et al., 2006": "An automated labeling system for subdividing the human "
    "cerebral cortex on MRI scans into gyral based regions of interest. NeuroImage 31, "
    "968-980",
    "López et al., 2012": "A general Bayesian treatment for MEG source reconstruction "
    "incorporating lead field uncertainty. NeuroImage. "
    "doi:10.1016/j.neuroimage.2012.01.077",
    "Hämäläinen and Ilmoniemi, 1994": "Interpreting magnetic fields of the brain: minimum "
    "norm estimates. Med. Biol. Eng. Comput. 32, 35-42",
    "Pascual-Marqui et al., 1994": "Low resolution electromagnetic tomography: a new "
    "method for localizing electrical activity in the brain. Int. J. Psychophysiol. 18, "
    "49-65",
    "Belardinelli et al., 2012": "Source reconstruction accuracy of MEG and EEG Bayesian "
    "inversion approaches. PLoS ONE. doi:10.1371/journal.pone.0051985",
    "Friston et al., 2008": "Multiple sparse priors for the M/EEG inverse problem. "
    "NeuroImage. doi:10.1016/j.neuroimage.2007.09.048",
    "Wipf and Nagarajan, 2009": "A unified Bayesian framework for MEG/EEG source imaging. "
    "NeuroImage. doi:10.1016/j.neuroimage.2008.02.059",
    "Litvak and Friston, 2008": "Electromagnetic source reconstruction for group studies. "
    "NeuroImage 42, 1490-1498",
    "Freedman and Lane, 1983": "A nonstochastic interpretation of reported significance "
    "levels. J. Bus. Econ. Stat. 1, 292-298",
    "Maris and Oostenveld, 2007": "Nonparametric statistical testing of EEG- and MEG-data. "
    "J. Neurosci. Methods 164, 177-190",
    "Pascual-Marqui, 2007": "Discrete, 3D distributed, linear imaging methods of electric "
    "neuronal activity. Part 1: exact, zero error localization. arXiv:0710.3341",
    "Welch, 1967": "The use of fast Fourier transform for the estimation of power spectra. "
    "IEEE Trans. Audio Electroacoust. 15, 70-73",
    "Donoghue et al., 2020": "Parameterizing neural power spectra into periodic and "
    "aperiodic components. Nat. Neurosci. 23, 1655-1665",
    "Hipp et al., 2012": "Large-scale cortical correlation structure of spontaneous "
    "oscillatory activity. Nat. Neurosci. 15, 884-890",
    "Nolte et al., 2004": "Identifying true brain interaction from EEG data using the "
    "imaginary part of coherency. Clin. Neurophysiol. 115, 2292-2307",
    "Vinck et al., 2011": "An improved index of phase-synchronization for "
    "electrophysiological data in the presence of volume-conduction, noise and "
    "sample-size bias. NeuroImage 55, 1548-1565",
    "Smith and Nichols, 2009": "Threshold-free cluster enhancement. NeuroImage 44, 83-98",
    "Pham and Cardoso, 2001": "Blind separation of instantaneous mixtures of nonstationary "
    "sources. IEEE Trans. Signal Process. 49, 1837-1848",
    "Koles et al., 1990": "Spatial patterns underlying population differences in the "
    "background EEG. Brain Topogr. 2, 275-284",
    "Woolrich et al., 2013": "Dynamic state allocation for MEG source reconstruction. "
    "NeuroImage. doi:10.1016/j.neuroimage.2013.03.036",
    "Martínez-Vargas et al., 2016": "Non-linear parameter estimates from non-stationary "
    "MEG data. Front. Neurosci. doi:10.3389/fnins.2016.00366",
    "Little et al., 2018": "Quantifying the performance of MEG source reconstruction using "
    "resting state data. NeuroImage. doi:10.1016/j.neuroimage.2018.07.030",
    "Lamus et al., 2007": "Parameter estimation and dynamic source localization for the "
    "magnetoencephalography (MEG) inverse problem. IEEE ISBI",
}
# A browser without WebGL would fill the page with errors, so it is asked first.
_PAGE = """<iframe title="{title}" width="100%" height="520" style="border: 0"
data-page="{page}"></iframe><script>(async function (frame) {{
if (!document.createElement("canvas").getContext("webgl"))
  return frame.replaceWith("This view needs a browser with WebGL.");
const bytes = Uint8Array.from(atob(frame.dataset.page), (each) => each.charCodeAt(0));
const page = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"));
frame.srcdoc = await new Response(page).text();
}})(document.currentScript.previousElementSibling);</script>"""


def _html(item: Json) -> str:
    parts = []
    if "png" in item:
        source = f"data:image/png;base64,{item['png']}"
        parts.append(
            f'<img class="img-fluid" alt="{escape(item["title"])}" src="{source}">'
        )
    if "packed" in item:
        parts.append(
            _PAGE.format(title=escape(item["title"]), page=escape(item["packed"]))
        )
    if "table" in item:  # pandas has escaped its cells
        table = item["table"].replace('"dataframe"', '"table table-sm w-auto small"')
        table = table.replace("<tbody>", '<tbody class="text-nowrap">')
        parts.append(f'<div class="table-responsive">{table}</div>')
    if item.get("text"):
        parts.append(f"<p>{escape(item['text'])}</p>")
    if "list" in item:
        lines = "".join(f"<li>{escape(text)}</li>" for text in item["list"])
        parts.append(f"<ul>{lines}</ul>")
    return "\n".join(parts)


def warning_items(texts: list[str]) -> list[Json]:
    """Give the one item that lists some warnings, or none."""
    return [dict(title="Warnings", list=texts)] if texts else []


def methods_items(parts: list[Json]) -> list[Json]:
    """Join the steps' sentences into one paragraph, and list the works that it cites."""
    if not parts:
        return []
    text = " ".join(part["methods"] for part in parts)
    cited = [
        f"{key}. {line}." for key, line in sorted(REFERENCES.items()) if key in text
    ]
    return [dict(title="Methods", text=text), dict(title="References", list=cited)]


def arrange(
    sections: dict[str, list[Json]], warnings: list[str]
) -> dict[str, list[Json]]:
    """Put the answer first, then every warning and each source, and the methods last."""
    items = [item for section in sections.values() for item in section]
    rest = {
        title: [item for item in section if "place" not in item]
        for title, section in sections.items()
    }
    return {
        "Answer": [item for item in items if item.get("place") == "first"],
        "Warnings": warning_items(warnings),
        "Sources": [item for item in items if item.get("place") == "sources"],
        **rest,
        "For the paper": methods_items([item for item in items if "methods" in item]),
    }


def write_report(path: Path, title: str, sections: dict[str, list[Json]]) -> None:
    """Write a report. MNE escapes the titles, and the rest is escaped here."""
    report = mne.Report(title=title, verbose=False)
    for section, items in sections.items():
        tag = "-".join(re.findall("[a-z0-9]+", section.lower())) or "report"
        for item in items:
            # A heading within one of the same name says nothing.
            within = None if len(items) == 1 and item["title"] == section else section
            report.add_html(_html(item), item["title"], section=within, tags=tag)
    with atomic_write(path, overwrite=True) as temporary:
        report.save(temporary, open_browser=False, verbose=False)
