"""The words of OpenDSS's language, and what the reader does with each. A word that is not here is refused.

The lists are in OpenDSS's order, which decides what an abbreviation or a value without a name means.
"""

from functools import lru_cache


def _words(text: str) -> tuple[str, ...]:
    return tuple(text.split())


@lru_cache(maxsize=4096)
def spelled_out(word: str, names: tuple[str, ...]) -> str | None:
    """Return the name that OpenDSS takes `word` for: itself, or else the first that begins with it."""
    word = word.lower()
    return word if word in names else next((name for name in names if word and name.startswith(word)), None)


COMMANDS = _words(
    "new edit more m ~ select save show solve enable disable plot reset compile set dump open close // redirect "
    "help quit ? next panel sample clear about calcvoltagebases setkvbase buildy get init export fileedit "
    "voltages currents powers seqvoltages seqcurrents seqpowers losses phaselosses cktlosses allocateloads "
    "formedit totals capacity classes userclasses zsc zsc10 zscrefresh ysc puvoltages varvalues varnames "
    "buscoords makebuslist makeposseq reduce interpolate alignfile top rotate vdiff summary distribute di_plot "
    "comparecases yearlycurves cd visualize closedi doscmd estimate reconductor _initsnap _solvenocontrol "
    "_samplecontrols _docontrolactions _showcontrolqueue _solvedirect _solvepflow addbusmarker uuids "
    "setloadandgenkv cvrtloadshapes nodediff rephase setbusxy updatestorage obfuscate latlongcoords batchedit "
    "pstcalc variable reprocessbuses clearbusmarkers relcalc var cleanup finishtimestep nodelist connect "
    "disconnect remove calcincmatrix calcincmatrix_o refine_buslevels calclaplacian exportoverloads "
    "exportvviolations zsc012 allpceatbus allpdeatbus totalpowers giscoords clearall comhelp newactor wait "
    "solveall abort clone"
)
# They report, draw or keep books, and leave the circuit as it is.
REPORT_COMMANDS = _words(
    "save show plot dump help quit ? panel sample about get export fileedit voltages currents powers "
    "seqvoltages seqcurrents seqpowers losses phaselosses cktlosses formedit totals classes userclasses zsc zsc10 "
    "zscrefresh ysc puvoltages varvalues varnames buscoords interpolate alignfile top rotate vdiff summary "
    "di_plot comparecases yearlycurves visualize closedi _showcontrolqueue addbusmarker uuids cvrtloadshapes "
    "nodediff setbusxy latlongcoords pstcalc variable clearbusmarkers relcalc cleanup nodelist calcincmatrix "
    "calcincmatrix_o refine_buslevels calclaplacian exportoverloads exportvviolations zsc012 allpceatbus "
    "allpdeatbus totalpowers giscoords comhelp wait"
)
# They take no value, and act only on the circuit in memory.
PLAIN_COMMANDS = _words("calcvoltagebases buildy init makebuslist reprocessbuses allocateloads setloadandgenkv")

OPTIONS = _words(
    "type element hour sec year frequency stepsize mode random number time class object circuit editor tolerance "
    "maxiterations h loadmodel loadmult normvminpu normvmaxpu emergvminpu emergvmaxpu %mean %stddev ldcurve "
    "%growth genkw genpf capkvar addtype allowduplicates zonelock ueweight lossweight ueregs lossregs "
    "voltagebases algorithm trapezoidal autobuslist controlmode tracecontrol genmult defaultdaily defaultyearly "
    "allocationfactors cktmodel pricesignal pricecurve terminal basefrequency harmonics maxcontroliter bus "
    "datapath keeplist reduceoption demandinterval %normal diverbose casename markercode nodewidth log recorder "
    "overloadreport voltexceptionreport cfactors showexport numallociterations defaultbasefrequency markswitches "
    "switchmarkercode daisysize marktransformers transmarkercode transmarkersize loadshapeclass earthmodel "
    "querylog markcapacitors markregulators markpvsystems markstorage capmarkercode regmarkercode pvmarkercode "
    "storemarkercode capmarkersize regmarkersize pvmarkersize storemarkersize neglectloady markfuses "
    "fusemarkercode fusemarkersize markreclosers reclosermarkercode reclosermarkersize registryupdate markrelays "
    "relaymarkercode relaymarkersize processtime totaltime steptime sampleenergymeters miniterations "
    "dssvisualizationtool keepload zmag seasonrating seasonsignal linetypes eventlogdefault longlinecorrection "
    "showreports numcpus numcores numactors activeactor cpu actorprogress parallel concatenatereports numanodes"
)
# They can change a snapshot, and are passed on.
CIRCUIT_OPTIONS = _words(
    "frequency tolerance maxiterations loadmodel loadmult allowduplicates voltagebases algorithm controlmode "
    "genmult allocationfactors cktmodel basefrequency maxcontroliter %normal cfactors numallociterations "
    "defaultbasefrequency earthmodel miniterations longlinecorrection"
)
# They choose a study other than a snapshot at nominal load.
STUDY_OPTIONS = _words("mode hour sec year time loadshapeclass")
# They change which object later lines mean. All other options serve reports and other studies.
REFUSED_OPTIONS = _words("type class circuit activeactor")

# The properties that classes inherit, which OpenDSS lists after their own.
_ELEMENT = "basefreq enabled like"
_DELIVERY = f"normamps emergamps faultrate pctperm repair {_ELEMENT}"
_CONVERSION = f"spectrum {_ELEMENT}"
_WIRE = "rdc rac runits gmrac gmrunits radius radunits normamps emergamps diam seasons ratings capradius like"
_PROPERTIES = {
    "linecode": "nphases r1 x1 r0 x0 c1 c0 units rmatrix xmatrix cmatrix basefreq normamps emergamps faultrate "
    "pctperm repair kron rg xg rho neutral b1 b0 seasons ratings linetype like",
    "loadshape": "npts interval mult hour mean stddev csvfile sngfile dblfile action qmult useactual pmax qmax "
    "sinterval minterval pbase qbase pmult pqcsvfile memorymapping interpolation like",
    "xycurve": "npts points yarray xarray csvfile sngfile dblfile x y xshift yshift xscale yscale like",
    "tcc_curve": "npts c_array t_array like",
    "wiredata": _WIRE,
    "cndata": f"k diastrand gmrstrand rstrand epsr inslayer diains diacable {_WIRE}",
    "tsdata": f"diashield tapelayer tapelap epsr inslayer diains diacable {_WIRE}",
    "linespacing": "nconds nphases x h units like",
    "linegeometry": "nconds nphases cond wire x h units normamps emergamps reduce spacing wires cncable tscable "
    "cncables tscables seasons ratings linetype like",
    "xfmrcode": "phases windings wdg conn kv kva tap %r rneut xneut conns kvs kvas taps xhl xht xlt xscarray "
    "thermal n m flrise hsrise %loadloss %noloadloss normhkva emerghkva maxtap mintap numtaps %imag ppm_antifloat "
    "%rs x12 x13 x23 rdcohms seasons ratings like",
    "line": "bus1 bus2 linecode length phases r1 x1 r0 x0 c1 c0 rmatrix xmatrix cmatrix switch rg xg rho geometry "
    f"units spacing wires earthmodel cncables tscables b1 b0 seasons ratings linetype {_DELIVERY}",
    "vsource": "bus1 basekv pu angle frequency phases mvasc3 mvasc1 x1r1 x0r0 isc3 isc1 r1 x1 r0 x0 scantype "
    f"sequence bus2 z1 z0 z2 puz1 puz0 puz2 basemva yearly daily duty model puzideal {_CONVERSION}",
    "load": "phases bus1 kv kw pf model yearly daily duty growth conn kvar rneut xneut status class vminpu vmaxpu "
    "vminnorm vminemerg xfkva allocationfactor kva %mean %stddev cvrwatts cvrvars kwh kwhdays cfactor cvrcurve "
    f"numcust zipv %seriesrl relweight vlowpu puxharm xrharm {_CONVERSION}",
    "transformer": "phases windings wdg bus conn kv kva tap %r rneut xneut buses conns kvs kvas taps xhl xht xlt "
    "xscarray thermal n m flrise hsrise %loadloss %noloadloss normhkva emerghkva sub maxtap mintap numtaps subname "
    "%imag ppm_antifloat %rs bank xfmrcode xrconst x12 x13 x23 leadlag wdgcurrents core rdcohms seasons ratings "
    f"{_DELIVERY}",
    "autotrans": "phases windings wdg bus conn kv kva tap %r rdcohms core buses conns kvs kvas taps xhx xht xxt "
    "xscarray thermal n m flrise hsrise %loadloss %noloadloss normhkva emerghkva sub maxtap mintap numtaps subname "
    f"%imag ppm_antifloat %rs bank xrconst leadlag wdgcurrents {_DELIVERY}",
    "regcontrol": "transformer winding vreg band ptratio ctprim r x bus delay reversible revvreg revband revr revx "
    "tapdelay debugtrace maxtapchange inversetime tapwinding vlimit ptphase revthreshold revdelay revneutral "
    f"eventlog remoteptratio tapnum reset ldc_z rev_z cogen {_ELEMENT}",
    "capacitor": f"bus1 bus2 phases kvar kv conn cmatrix cuf r xl harm numsteps states {_DELIVERY}",
    "reactor": "bus1 bus2 phases kvar kv conn rmatrix xmatrix parallel r x rp z1 z2 z0 z rcurve lcurve lmh "
    f"{_DELIVERY}",
    "capcontrol": "element terminal capacitor type ptratio ctratio onsetting offsetting delay voltoverride vmax "
    "vmin delayoff deadtime ctphase ptphase vbus eventlog usermodel userdata pctminkvar reset controlsignal "
    f"{_ELEMENT}",
    "fault": f"bus1 bus2 phases r %stddev gmatrix ontime temporary minamps {_DELIVERY}",
    "generator": "phases bus1 kv kw pf kvar model vminpu vmaxpu yearly daily duty dispmode dispvalue conn status "
    "class vpu maxkvar minkvar pvfactor forceon kva mva xd xdp xdpp h d usermodel userdata shaftmodel shaftdata "
    f"dutystart debugtrace balanced xrdp usefuel fuelkwh %fuel %reserve refuel dynamiceq dynout {_CONVERSION}",
    "storage": "phases bus1 kv conn kw kvar pf kva %cutin %cutout effcurve varfollowinverter kvarmax kvarmaxabs "
    "wattpriority pfpriority %pminnovars %pminkvarmax kwrated %kwrated kwhrated kwhstored %stored %reserve state "
    "%discharge %charge %effcharge %effdischarge %idlingkw %idlingkvar %r %x model vminpu vmaxpu balanced "
    "limitcurrent yearly daily duty dispmode dischargetrigger chargetrigger timechargetrig class dynadll dynadata "
    "usermodel userdata debugtrace kvdc kp pitol safevoltage safemode dynamiceq dynout controlmode amplimit "
    f"amplimitgain {_CONVERSION}",
    "pvsystem": "phases bus1 kv irradiance pmpp %pmpp temperature pf conn kvar kva %cutin %cutout effcurve p-tcurve "
    "%r %x model vminpu vmaxpu balanced limitcurrent yearly daily duty tyearly tdaily tduty class usermodel "
    "userdata debugtrace varfollowinverter dutystart wattpriority pfpriority %pminnovars %pminkvarmax kvarmax "
    f"kvarmaxabs kvdc kp pitol safevoltage safemode dynamiceq dynout controlmode amplimit amplimitgain {_CONVERSION}",
    "relay": "monitoredobj monitoredterm switchedobj switchedterm type phasecurve groundcurve phasetrip groundtrip "
    "tdphase tdground phaseinst groundinst reset shots recloseintervals delay overvoltcurve undervoltcurve kvbase "
    "47%pickup 46baseamps 46%pickup 46isqt variable overtrip undertrip breakertime action z1mag z1ang z0mag z0ang "
    "mphase mground eventlog debugtrace distreverse normal state doc_tiltanglelow doc_tiltanglehigh "
    "doc_tripsettinglow doc_tripsettinghigh doc_tripsettingmag doc_delayinner doc_phasecurveinner "
    f"doc_phasetripinner doc_tdphaseinner doc_p1blocking {_ELEMENT}",
    "recloser": "monitoredobj monitoredterm switchedobj switchedterm numfast phasefast phasedelayed groundfast "
    "grounddelayed phasetrip groundtrip phaseinst groundinst reset shots recloseintervals delay action tdphfast "
    f"tdgrfast tdphdelayed tdgrdelayed normal state {_ELEMENT}",
    "fuse": "monitoredobj monitoredterm switchedobj switchedterm fusecurve ratedcurrent delay action normal state "
    f"{_ELEMENT}",
    "swtcontrol": f"switchedobj switchedterm action lock delay normal state reset {_ELEMENT}",
    "energymeter": "element terminal action option kvanormal kvaemerg peakcurrent zonelist localonly mask losses "
    "linelosses xfmrlosses seqlosses 3phaselosses vbaselosses phasevoltagereport int_rate int_duration saifi "
    f"saifikw saidi caidi custinterrupts {_ELEMENT}",
    "sensor": f"element terminal kvbase clear kvs currents kws kvars conn deltadirection %error weight {_ELEMENT}",
}
PROPERTIES = {kind: _words(names) for kind, names in _PROPERTIES.items()}  # of the classes that are passed on
# A snapshot reads nothing of these. They are created empty, since other objects name them.
EMPTY_CLASSES = _words("tshape priceshape growthshape spectrum")
# They move the output of the elements of these classes.
DISPATCH_CLASSES = {
    "invcontrol": ("pvsystem", "storage"),
    "expcontrol": ("pvsystem",),
    "storagecontroller": ("storage",),
    "gendispatcher": ("generator",),
    "espvlcontrol": ("generator", "pvsystem", "storage"),
}
REPORT_CLASSES = _words("monitor")
UNMODELLED_CLASSES = _words(
    "isource vccs upfc upfccontrol indmach012 gicsource gicline gictransformer vsconverter dynamicexp windgen"
)
CLASSES = (*PROPERTIES, *EMPTY_CLASSES, *DISPATCH_CLASSES, *REPORT_CLASSES)
WITHHELD_CLASSES = (*DISPATCH_CLASSES, *UNMODELLED_CLASSES)  # OpenDSS never sees these

LIBRARY_PROPERTIES = _words("usermodel shaftmodel dynadll")
DATA_FILE_PROPERTIES = _words("csvfile pqcsvfile sngfile dblfile")
# They serve a library, a dynamic study or OpenDSS's own use of files.
IDLE_PROPERTIES = _words("userdata shaftdata dynadata dynamiceq dynout memorymapping")
