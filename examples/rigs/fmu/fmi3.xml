<?xml version="1.0" encoding="UTF-8"?>
<fmiModelDescription fmiVersion="3.0" modelName="carts" instantiationToken="carts">
  <CoSimulation modelIdentifier="carts" canHandleVariableCommunicationStepSize="true"/>
  <DefaultExperiment startTime="0" stopTime="30" stepSize="0.02"/>
  <ModelVariables>
    <Float64 name="x" valueReference="0" initial="exact" start="0 0 0 0"><Dimension start="4"/></Float64>
    <Float64 name="y" valueReference="4" causality="output"><Dimension start="4"/></Float64>
    <Float64 name="u" valueReference="8" causality="input" start="0 0"><Dimension start="2"/></Float64>
    <Float64 name="stiffness" valueReference="10" causality="parameter" variability="fixed" start="4"/>
    <Float64 name="shake" valueReference="11" causality="parameter" variability="fixed" start="2"/>
    <Float64 name="failure_time" valueReference="12" causality="parameter" variability="fixed" start="0"/>
    <Float64 name="time" valueReference="13" causality="independent"/>
    <Boolean name="lag" valueReference="14" causality="parameter" variability="fixed" start="false"/>
    <Int32 name="failure" valueReference="15" causality="parameter" variability="fixed" start="0"/>
  </ModelVariables>
  <ModelStructure>
    <Output valueReference="4"/>
    <InitialUnknown valueReference="4"/>
  </ModelStructure>
</fmiModelDescription>
