"""
In MNE-BIDS-Pipeline
====================

Three lines in an ordinary config file make the pipeline use this filter. Here we
write a small OPM data set, and run the pipeline as far as its Maxwell step.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import mne
from mne_bids import BIDSPath, write_raw_bids

import mne_mssss as ms

mne.set_log_level("error")
scratch = tempfile.TemporaryDirectory()
folder = Path(scratch.name)
raw = ms.simulation.simulate_recording(ms.simulation.make_opm_array("triaxial", 30)).raw
raw.info["line_freq"] = 50
path = BIDSPath("01", task="tones", root=folder / "bids", datatype="meg")
path = write_raw_bids(raw, path, allow_preload=True, format="FIF")

# %%
# OPM systems have no calibration or cross-talk files, so the config says not to
# look for them.

config = folder / "config.py"
config.write_text(
    f"""
from mne_mssss.bids_pipeline import configure

use_maxwell_filter = True
mf_extra_kws = configure(method="auto")
mf_cal_missing = mf_ctc_missing = "ignore"

bids_root = {str(path.root)!r}
task, conditions, ch_types = "tones", ["tone"], ["mag"]
process_empty_room = process_rest = False
"""
)
program = Path(sys.executable).with_name("mne_bids_pipeline")
steps = "preprocessing/data_quality,preprocessing/maxfilter"
subprocess.run(
    [program, "--config", config, "--steps", steps], check=True, capture_output=True
)

# %%
# The operator is saved beside the filtered run, for use on forward models.

file = next(path.root.rglob("*_maxwell.h5"))
print(file.name)
op = ms.read_maxwell_operator(file)
scratch.cleanup()
print(op)
figure = ms.viz.plot_singular_values(op)
