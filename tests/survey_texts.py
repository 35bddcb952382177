"""One small survey, written in every format by code that shares nothing with the readers."""

import numpy as np

X = 10.0 + 2.0 * np.arange(8)
ROWS = [(i + 1, i, i + 1 + n, i + 2 + n) for n in (1, 2, 3) for i in range(6 - n)]  # dipole-dipole


def factor(a, b, m, n):
    """Of positions on level ground; None is a pole."""

    def inverse(p, q):
        return 0.0 if p is None or q is None else 1.0 / np.linalg.norm(np.subtract(p, q))

    return 2 * np.pi / (inverse(a, m) - inverse(a, n) - inverse(b, m) + inverse(b, n))


PLACES = X[np.array(ROWS)]
RHOA = 100.0 + 3.0 * np.arange(len(ROWS))
R = RHOA / [factor(*row) for row in PLACES]


def lines(form):
    """The form, filled in for each reading. Electrodes are a, b, m, n by position and A, B, M, N by number."""
    text = ""
    for i, (row, (a, b, m, n), r, rhoa) in enumerate(zip(ROWS, PLACES, R, RHOA, strict=True)):
        values = dict(zip("ABMN", np.add(row, 1), strict=True), a=a, b=b, m=m, n=n, r=r, rhoa=rhoa, i=i + 1)
        text += form.format(**values, mv=250 * r, sd=0.04 * r, sd_a=0.04 * rhoa, mid=(b + n) / 2, f=(m - a) / 2) + "\n"
    return text


COUNT = len(ROWS)
GENERAL = "Site 1\n2.0\n11\n3\nType of measurement (0=app. resistivity,1=resistance)\n"
ERRORS = "Error estimate for data present\nType of error estimate (0=same unit as data)\n0\n"
STING = "Advanced Geosciences, Inc. SuperSting R8 Resistivity meter. S/N: 1 Type: 3D\nRecords: 12\nUnit: meter\n"
ELECTRODES = "x,y,z\n" + "".join(f"{x},0,0\n" for x in X)

# The name starts with the format. Those that end in "errors" have errors of 4 %.
TEXTS = {
    "unified": f"8\n# x z\n{''.join(f'{x} 0' + chr(10) for x in X)}{COUNT}\n# a b m n U/mV I/mA\n"
    + lines("{A} {B} {M} {N} {mv} 250"),
    "res2dinv leftmost": f"Site 1\n2.0\n3\n{COUNT}\n0\n0\n" + lines("{b},2, {f}\t{rhoa}") + "0,0,0,0\n",
    "res2dinv midpoint, IP and errors": f"2024\n2\n3\n{COUNT}\n1\n1\nChargeability\nmV/V\n0.1,1\n{ERRORS}"
    + lines("{mid} 2 {f} {rhoa} 5.5 {sd_a} 0.3")
    + "0\n0\n",
    "res2dinv general": f"{GENERAL}1\n{COUNT}\n2\n0\n" + lines("4 {a},0 {b},0 {m},0 {n},0 {r}") + "0\n0\n0\n",
    "res2dinv decimal commas": (f"{GENERAL}0\n{COUNT}\n1\n0\n" + lines("4 {a} 0 {b} 0 {m} 0 {n} 0 {rhoa}")).replace(
        ".", ","
    ),
    "syscal": ",El-array,Spa.1,Spa.2,Spa.3,Spa.4,Rho , M ,Vp ,In \n"
    + lines(",Dipole Dipole,{a},{b},{m},{n},{rhoa},0,{mv},250"),
    "syscal spaces": " El-array xA (m) xB (m) xM (m) xN (m) Dev. Rho (%) VMN (mV) IAB (mA) Name Date Cole Tau\n"
    + lines(" Mixed / non conventional {a} {b} {m} {n} 0.1 {mv} 250 my line 4/21/2016 2:12:44 PM 0"),
    "supersting": STING + lines("{i},USER ,20200302,09:23:18,{r},3,81,{rhoa},S1,{a},0,0,{b},0,0,{m},0,0,{n},0,0,Cmd=1"),
    "ubc simple, errors": "XA XB XM XN V SD\n" + lines("{a} {b} {m} {n} {r} {sd}"),
    "ubc surface, errors": f"Line 1\n{COUNT} 1 1\n" + lines("{a} {b} 1.0\n{m} {n} {r} {sd}"),
    "ubc surface": f"Line 1\n{COUNT} 1 1\n" + lines("{a} {b} 1\n{m} {n} {r}"),
    "ubc general": f"COMMON_CURRENT\n! general\n{COUNT}\n" + lines("{a} 0 {b} 0 1\n{m} 0 {n} 0 {r} ! good\n"),
    "ubc 3D, errors": lines("{a} 0 0 {b} 0 0 1\n{m} 0 0 {n} 0 0 {r} {sd}"),
    "protocol, errors": f"{COUNT} readings\n" + lines("{i} {A} {B} {M} {N} {r} {sd}"),
    "protocol strings": lines("{i} 1 {A} 1 {B} 1 {M} 1 {N} {r}"),
    "table positions, errors": "Ax;Bx;Mx;Nx;Rho_a (Ωm);Error (%)\n" + lines("{a};{b};{m};{n};{rhoa};4"),
    "table numbers": "C1,C2,P1,P2,Voltage [mV],Current [A]\n" + lines("{A},{B},{M},{N},{mv},0.25"),
}


def needs_electrodes(name):
    return name.startswith("protocol") or name == "table numbers"
