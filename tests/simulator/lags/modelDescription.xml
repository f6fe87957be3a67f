<?xml version="1.0" encoding="UTF-8"?>
<fmiModelDescription fmiVersion="3.0" modelName="Two lags" instantiationToken="lags" variableNamingConvention="structured">
  <CoSimulation modelIdentifier="lags" canHandleVariableCommunicationStepSize="false"/>
  <UnitDefinitions>
    <Unit name="K"><BaseUnit K="1"/><DisplayUnit name="degC" offset="-273.15"/></Unit>
  </UnitDefinitions>
  <TypeDefinitions><Float64Type name="Temperature" unit="K" min="273.15" max="373.15"/></TypeDefinitions>
  <DefaultExperiment startTime="100" stepSize="0.5"/>
  <ModelVariables>
    <Float64 name="time" valueReference="0" causality="independent"/>
    <Float64 name="u" valueReference="1" causality="input" declaredType="Temperature" start="300 310"><Dimension start="2"/></Float64>
    <Float64 name="x" valueReference="2" causality="output" declaredType="Temperature"><Dimension start="2"/></Float64>
    <Float64 name="share" valueReference="3" causality="parameter" variability="tunable" start="0.1 0.2" min="0"><Dimension start="2"/></Float64>
    <Float32 name="root" valueReference="4" causality="output"/>
    <UInt8 name="mode" valueReference="5" causality="input" start="0"/>
  </ModelVariables>
  <ModelStructure><Output valueReference="2"/><Output valueReference="4"/></ModelStructure>
</fmiModelDescription>
