<?xml version="1.0" ?>
<System openmmVersion="8.6.1" type="System" version="1">
	<PeriodicBoxVectors>
		<A x="2.1" y="0" z="0"/>
		<B x=".3" y="2.2" z="0"/>
		<C x="-.2" y=".4" z="2.3"/>
	</PeriodicBoxVectors>
	<Particles>
		<Particle mass="10"/>
		<Particle mass="10"/>
		<Particle mass="10"/>
		<Particle mass="10"/>
		<Particle mass="10"/>
		<Particle mass="10"/>
		<Particle mass="10"/>
		<Particle mass="10"/>
		<Particle mass="10"/>
		<Particle mass="10"/>
		<Particle mass="10"/>
		<Particle mass="10"/>
		<Particle mass="10"/>
		<Particle mass="10"/>
		<Particle mass="10"/>
		<Particle mass="10"/>
		<Particle mass="10"/>
		<Particle mass="10"/>
		<Particle mass="10"/>
		<Particle mass="10"/>
		<Particle mass="10"/>
		<Particle mass="10"/>
		<Particle mass="10"/>
		<Particle mass="10"/>
		<Particle mass="10"/>
		<Particle mass="10"/>
		<Particle mass="10"/>
	</Particles>
	<Constraints/>
	<Forces>
		<Force alpha="0" cutoff="1" dispersionCorrection="1" ewaldTolerance=".0005" exceptionsUsePeriodic="0" forceGroup="0" includeDirectSpace="1" ljAlpha="0" ljnx="0" ljny="0" ljnz="0" method="4" name="NonbondedForce" nx="0" ny="0" nz="0" recipForceGroup="-1" rfDielectric="78.3" switchingDistance=".8" type="NonbondedForce" useSwitchingFunction="1" version="4">
			<GlobalParameters>
				<Parameter default=".5" name="lambda"/>
			</GlobalParameters>
			<ParticleOffsets>
				<Offset eps=".2" parameter="lambda" particle="4" q=".5" sig=".01"/>
			</ParticleOffsets>
			<ExceptionOffsets>
				<Offset eps=".1" exception="1" parameter="lambda" q=".3" sig="0"/>
			</ExceptionOffsets>
			<Particles>
				<Particle eps="1" q="-.989" sig=".4"/>
				<Particle eps="2" q="-.955" sig=".45"/>
				<Particle eps="1" q="-.784" sig=".5"/>
				<Particle eps="2" q=".572" sig=".4"/>
				<Particle eps="1" q=".857" sig=".45"/>
				<Particle eps="2" q=".918" sig=".5"/>
				<Particle eps="1" q=".589" sig=".4"/>
				<Particle eps="2" q=".725" sig=".45"/>
				<Particle eps="1" q="-.765" sig=".5"/>
				<Particle eps="2" q="-1.01" sig=".4"/>
				<Particle eps="1" q="-.564" sig=".45"/>
				<Particle eps="2" q=".822" sig=".5"/>
				<Particle eps="1" q=".763" sig=".4"/>
				<Particle eps="2" q=".47" sig=".45"/>
				<Particle eps="1" q=".816" sig=".5"/>
				<Particle eps="2" q=".464" sig=".4"/>
				<Particle eps="1" q=".835" sig=".45"/>
				<Particle eps="2" q="-.8" sig=".5"/>
				<Particle eps="1" q="-1.009" sig=".4"/>
				<Particle eps="2" q=".489" sig=".45"/>
				<Particle eps="1" q="-.965" sig=".5"/>
				<Particle eps="2" q=".489" sig=".4"/>
				<Particle eps="1" q=".628" sig=".45"/>
				<Particle eps="2" q=".671" sig=".5"/>
				<Particle eps="1" q="-1.027" sig=".4"/>
				<Particle eps="2" q="-.825" sig=".45"/>
				<Particle eps="1" q=".585" sig=".5"/>
			</Particles>
			<Exceptions>
				<Exception eps="0" p1="0" p2="1" q="0" sig="1"/>
				<Exception eps=".5" p1="1" p2="2" q=".2" sig=".4"/>
			</Exceptions>
		</Force>
	</Forces>
</System>
