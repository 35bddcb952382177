"""Invert resistivity and time-domain IP with pyGIMLi's defaults: gimli_ip.py FILE.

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
manager.invert(verbose=False)
print("\n" + json.dumps({"chi2": manager.inv.chi2(), "chi2_ip": manager.invIP.chi2()}))
