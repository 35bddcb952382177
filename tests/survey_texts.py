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
        values |= dict(zip(("A0", "B0", "M0", "N0"), row, strict=True), dev=0.003 * r, secondary=0.0055 * r)
        text += form.format(**values, mv=250 * r, sd=0.04 * r, sd_a=0.04 * rhoa, mid=(b + n) / 2, f=(m - a) / 2) + "\n"
    return text


COUNT = len(ROWS)
GENERAL = "Site 1\n2.0\n11\n3\nType of measurement (0=app. resistivity,1=resistance)\n"
ERRORS = "Error estimate for data present\nType of error estimate (0=same unit as data)\n0\n"
STING = "Advanced Geosciences, Inc. SuperSting R8 Resistivity meter. S/N: 1 Type: 3D\nRecords: 12\nUnit: meter\n"
LUND = (
    "Site 1\n0   {{ first station coordinate }}\n2020-03-02 09:23:18   ver. 2.12\n2 {{ electrode take-out spacing }}\n"
    "1   {{ no. of protocol files used }}\nDIPOLE {code}\nDIPOLE.ORG\n{count} 1\n0\n2020-03-02 09:23:20   ver. 2.12\n"
)
AMP = (
    "Filename: a.s4k\nRows header/data/topography:  8  {count}  {points}\nAcquisition mode: 2\n"
    "Co-ordinate type: XYZ:1\nSmallest electrode spacing: 2.00\nMarine survey (R,h,a,b): - - - -\n\n"
)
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
    "table with a log": "".join(f"Setting {i}: on\n" for i in range(150))
    + "xa,xb,xm,xn,r\n"
    + lines("{a},{b},{m},{n},{r}")
    + "\n----------\nContact test\n10,700\n",
    "abem": "Project name: Site\n"
    + "".join(f"\t- Setting{i}: 1\n" for i in range(150))
    + "\nN\tTime\tA(x)\tA(y)\tB(x)\tB(y)\tM(x)\tM(y)\tN(x)\tN(y)"
    + "\t\tNote\tI(mA)\tUout(V)\tU(V)\tR(O)\tVar(%)\tRho-a(Om)\n"
    + lines("{i}\t2020-03-02 09:23:18\t{a}\t0\t{b}\t0\t{m}\t0\t{n}\t0\t\t1000\t90\t{r}\t{r}\t0.3\t{rhoa}")
    + "\n--------------------\nElectrode test result:\nX\tY\tResistance\n10\t0\t700\n",
    "ares": "Method: Dip-Dip\nX-loc: 10 m\nY-loc: 0 m\nElectrode distance: 2 m\nIP windows:\t20\t60 ms\n"
    "Measured data:\nC1[el]\tC2[el]\tP1[el]\tP2[el]\tArray\tI[mA]\tU[mV]\tAppRes[Ohmm]\tSt-dev[%]\tIP1[%]\tIP2[%]\n"
    + lines("{A0}\t{B0}\t{M0}\t{N0}\tDD\t250\t{mv}\t{rhoa}\t0.3\t7\t5"),
    "lippmann": "* Data file >a.tx0<\n* Electrode separation (m) = 2,000\n"
    + "".join(f"* Electrode [{i + 1:3}] x y z (m) = {x:.0f},000 0,000 0,000\n" for i, x in enumerate(X))
    + f"* Count = {COUNT}\n* Contact resistances ***\n  1 0,164 1 2\n* Data ***********\n"
    + "* num A B M N I U dU rho phi n U(Tx)\n* mA mV % Ohmm mrad - V\n"
    + lines("{i} {A} {B} {M} {N} 250.000 {mv} 0.3 {rhoa} 5.5 2 50").replace(".", ","),
    "das1": "! ERTLab\n#TW01 20\n#TW02 20\n#elec_start\n001,01 +0 +50 +0 +0 001\n"
    + "".join(f"002,{i + 1:02} +{x} +.000 +.000 +.000 0{i}\n" for i, x in enumerate(X))
    + "#elec_end\n#data_res_col= 011\n#data_std_res_col= 012\n#data_ip_wind_col= 13\n#data_ip_win2_col= 14\n"
    + "#data_start\n! ID A B M N Appres V/I, Std. IP Window 01, IP Window 02\n"
    + lines("{i} 002,0{A} 002,0{B} 002,0{M} 002,0{N} {rhoa} {r} {dev} {secondary} {secondary} 20200302_0923 CH 01")
    + "#data_end\nRun Complete\n",
    "prime": f"# Prime:\tRX\nset_no_of_meas:\t{COUNT}\n#Units\tOhm\ndata:\n"
    "pt_line_number:\tpt_calc_res:\tpt_calc_res_error:\tpt_c1_no:\tpt_c2_no:\tpt_p1_no:\tpt_p2_no:\tpt_error_code:\n"
    + lines("{i}\t{r}\t3\t{A}\t{B}\t{M}\t{N}\t0x00\n"),
    "e4d, errors": "8\n"
    + "".join(f"{i + 1} {x} 0 0 1\n" for i, x in enumerate(X))
    + f"\n{COUNT}\n"
    + lines("{i} {A} {B} {M} {N} {r} {sd} 0.0055 0.001"),
    "urf": ";Site 1\nunit:meters\n:Geometry\n;ID,X,Y,Z\n"
    + "".join(f"{i + 1},{x},0,0\n" for i, x in enumerate(X))
    + ":Measurements\n;A,B,M,N,V/I,I,Error\n"
    + lines("{A},{B},{M},{N},{r},0,0.3"),
    "crtomo": f"{COUNT}\n" + lines("{A}000{B} {M}000{N} {r} -5.5"),
    "geotom": f"//- Kabelrichtung: normal\n//- Strom: 5 mA\nLine 1\n2.0\n3\n{COUNT}\n0\n0\n"
    + lines("{b} 2 {f} {rhoa};  5.000  18.3  0.1  02.03.2020"),
    "lund": LUND.format(code=5, count=COUNT) + lines(" {a} {b} {m} {n} {r} 0.3 2 2"),
    "amp": AMP.format(count=COUNT, points=0)
    + "No. Time A(x) B(x) M(x) N(x) I(mA) Voltage(V) App.R.(ohmm) Error(%)\n"
    + lines("{i} 37 {a} {b} {m} {n} 1000 {r} {rhoa} 0.3"),
    "res3dinv": f"Site 1\n13\n2\n2.0\n2.0\n3\n{COUNT}\n" + lines("{a} 0 {b} 0 {m} 0 {n} 0 {rhoa}") + "0\n0\n",
    "res3dinv general": "Site 1\n2\n2\nNonuniform grid\nX-location of grid-lines\n10 24\n"
    "Y-location of grid-lines\n0\n5\n"
    f"11\n0\nType of data (0=apparent resistivity,1=resistance)\n1\n{COUNT}\nIP present\nChargeability\nmV/V\n0.1 1\n"
    + lines("4 {a},0 {b},0 {m},0 {n},0 {r} 5.5"),
}
SOUNDING = "AB/2 (m);MN/2 (m);Rho a\n1,5;0,5;200\n3;0,5;190\n10;0,5;150\n10;2;152\n30;2;40\n"


def needs_electrodes(name):
    return name.startswith(("protocol", "prime", "crtomo")) or name == "table numbers"


def places(survey, axis=0):
    """One coordinate of A, B, M and N in each reading; NaN for a pole."""
    return np.append(survey.electrodes[:, axis], np.nan)[survey.readings]


def noted(survey, words):
    return any(words in note for note in survey.notes)
