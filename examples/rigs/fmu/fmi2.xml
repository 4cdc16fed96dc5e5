<?xml version="1.0" encoding="UTF-8"?>
<fmiModelDescription fmiVersion="2.0" modelName="carts" guid="carts" variableNamingConvention="structured">
  <CoSimulation modelIdentifier="carts" canHandleVariableCommunicationStepSize="true"/>
  <DefaultExperiment startTime="0" stopTime="30" stepSize="0.02"/>
  <ModelVariables>
    <ScalarVariable name="x[1]" valueReference="0" initial="exact"><Real start="0"/></ScalarVariable>
    <ScalarVariable name="x[2]" valueReference="1" initial="exact"><Real start="0"/></ScalarVariable>
    <ScalarVariable name="x[3]" valueReference="2" initial="exact"><Real start="0"/></ScalarVariable>
    <ScalarVariable name="x[4]" valueReference="3" initial="exact"><Real start="0"/></ScalarVariable>
    <ScalarVariable name="y[1]" valueReference="4" causality="output"><Real/></ScalarVariable>
    <ScalarVariable name="y[2]" valueReference="5" causality="output"><Real/></ScalarVariable>
    <ScalarVariable name="y[3]" valueReference="6" causality="output"><Real/></ScalarVariable>
    <ScalarVariable name="y[4]" valueReference="7" causality="output"><Real/></ScalarVariable>
    <ScalarVariable name="u[1]" valueReference="8" causality="input"><Real start="0"/></ScalarVariable>
    <ScalarVariable name="u[2]" valueReference="9" causality="input"><Real start="0"/></ScalarVariable>
    <ScalarVariable name="stiffness" valueReference="10" causality="parameter" variability="fixed"><Real start="4"/></ScalarVariable>
    <ScalarVariable name="shake" valueReference="11" causality="parameter" variability="fixed"><Real start="2"/></ScalarVariable>
    <ScalarVariable name="failure_time" valueReference="12" causality="parameter" variability="fixed"><Real start="0"/></ScalarVariable>
    <ScalarVariable name="lag" valueReference="14" causality="parameter" variability="fixed"><Boolean start="false"/></ScalarVariable>
    <ScalarVariable name="failure" valueReference="15" causality="parameter" variability="fixed"><Integer start="0"/></ScalarVariable>
  </ModelVariables>
  <ModelStructure>
    <Outputs><Unknown index="5"/><Unknown index="6"/><Unknown index="7"/><Unknown index="8"/></Outputs>
    <InitialUnknowns><Unknown index="5"/><Unknown index="6"/><Unknown index="7"/><Unknown index="8"/></InitialUnknowns>
  </ModelStructure>
</fmiModelDescription>
