"""Invert resistivity and time-domain IP with pyGIMLi: gimli_ip.py FILE.

It gets the errors that backsolve finds for Schleiz, and weights at which it fits them, as its defaults do not.
The last line printed is chi2 of each.
"""

import json
import sys

from pygimli.physics import ert

data = ert.load(sys.argv[1])
if not data.haveData("k"):
    data["k"] = ert.createGeometricFactors(data, numerical=False)
if not data.haveData("err"):
    data["err"] = ert.estimateError(data, relativeError=0.03)
manager = ert.ERTIPManager(data)
manager.invertDC(lam=5.0, verbose=False)
manager.invertTDIP(relativeError=0.05, absoluteError=0.004, lam=10.0, verbose=False)
print("\n" + json.dumps({"chi2": manager.inv.chi2(), "chi2_ip": manager.invIP.chi2()}))
