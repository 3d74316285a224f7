<?xml version="1.0" encoding="UTF-8"?>
<fmiModelDescription fmiVersion="2.0" modelName="room" guid="mde-jax-room-1">
  <CoSimulation modelIdentifier="room" canHandleVariableCommunicationStepSize="true"/>
  <UnitDefinitions>
    <Unit name="W/K"/>
    <Unit name="J/K"/>
    <Unit name="m2"/>
    <Unit name="K"/>
    <Unit name="W"/>
    <Unit name="W/m2"/>
  </UnitDefinitions>
  <DefaultExperiment startTime="0" stopTime="86400" stepSize="3600"/>
  <ModelVariables>
    <ScalarVariable name="conductance" valueReference="0" causality="parameter" variability="fixed" description="Heat loss through walls and air">
      <Real start="40" min="15" max="120" unit="W/K"/>
    </ScalarVariable>
    <ScalarVariable name="capacity" valueReference="1" causality="parameter" variability="fixed" description="Heat that walls and furniture store">
      <Real start="2e6" min="5e5" max="8e6" unit="J/K"/>
    </ScalarVariable>
    <ScalarVariable name="aperture" valueReference="2" causality="parameter" variability="fixed" description="Effective area of the windows">
      <Real start="1.5" min="0" unit="m2"/>
    </ScalarVariable>
    <ScalarVariable name="outside" valueReference="3" causality="input" description="Outdoor temperature">
      <Real start="278.15" unit="K"/>
    </ScalarVariable>
    <ScalarVariable name="heating" valueReference="4" causality="input" description="Power of the heater">
      <Real start="0" unit="W"/>
    </ScalarVariable>
    <ScalarVariable name="sun" valueReference="5" causality="input" description="Irradiance on the windows">
      <Real start="0" unit="W/m2"/>
    </ScalarVariable>
    <ScalarVariable name="temperature" valueReference="6" causality="output" initial="exact" description="Room temperature">
      <Real start="291.15" unit="K"/>
    </ScalarVariable>
  </ModelVariables>
  <ModelStructure>
    <Outputs>
      <Unknown index="7"/>
    </Outputs>
  </ModelStructure>
</fmiModelDescription>
