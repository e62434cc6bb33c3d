<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2">
<model name="Decay &quot;A&quot;" timeUnits="day">
<listOfUnitDefinitions><unitDefinition id="day"><listOfUnits>
<unit kind="second" exponent="1" scale="0" multiplier="86400"/></listOfUnits>
</unitDefinition></listOfUnitDefinitions>
<listOfCompartments><compartment id="cell" size="2" constant="true"/></listOfCompartments>
<listOfSpecies>
<species id="A" name="The ill" compartment="cell" initialAmount="20"
 hasOnlySubstanceUnits="false" boundaryCondition="false" constant="false"/>
<species id="B" compartment="cell" initialAmount="0"
 hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false"/>
</listOfSpecies>
<listOfParameters><parameter id="k" value="0.1" constant="false"/></listOfParameters>
<listOfReactions><reaction id="r" reversible="false">
<listOfReactants>
<speciesReference species="A" stoichiometry="1" constant="true"/></listOfReactants>
<listOfProducts><speciesReference species="B" stoichiometry="2" constant="true"/></listOfProducts>
<kineticLaw>
<math xmlns="http://www.w3.org/1998/Math/MathML">
  <apply>
    <times/>
    <ci> k </ci>
    <ci> A </ci>
    <ci> cell </ci>
  </apply>
</math>
<listOfLocalParameters><localParameter id="t" value="3"/></listOfLocalParameters></kineticLaw>
</reaction></listOfReactions></model></sbml>
