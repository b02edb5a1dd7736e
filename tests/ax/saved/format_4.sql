BEGIN TRANSACTION;
CREATE TABLE abandoned_arm_v2 (
	abandoned_reason VARCHAR(255), 
	id INTEGER NOT NULL, 
	name VARCHAR(100) NOT NULL, 
	time_abandoned INTEGER NOT NULL, 
	trial_id INTEGER NOT NULL, 
	PRIMARY KEY (id), 
	FOREIGN KEY(trial_id) REFERENCES trial_v2 (id)
);
CREATE TABLE analysis_card_v2 (
	id INTEGER NOT NULL, 
	experiment_id INTEGER NOT NULL, 
	name VARCHAR(100) NOT NULL, 
	timestamp INTEGER NOT NULL, 
	parent_id INTEGER, 
	"order" INTEGER, 
	title VARCHAR(255), 
	subtitle TEXT, 
	dataframe_json TEXT(4294967295), 
	blob TEXT(4294967295), 
	blob_annotation VARCHAR(100), 
	PRIMARY KEY (id), 
	FOREIGN KEY(experiment_id) REFERENCES experiment_v2 (id), 
	FOREIGN KEY(parent_id) REFERENCES analysis_card_v2 (id)
);
CREATE TABLE arm_v2 (
	generator_run_id INTEGER NOT NULL, 
	id INTEGER NOT NULL, 
	name VARCHAR(100), 
	parameters TEXT NOT NULL, 
	weight FLOAT NOT NULL, 
	PRIMARY KEY (id), 
	FOREIGN KEY(generator_run_id) REFERENCES generator_run_v2 (id)
);
INSERT INTO "arm_v2" VALUES(1,1,'0_0','{"t": 490.0428771972656, "flow": 2.18504798412323}',1.0);
INSERT INTO "arm_v2" VALUES(2,2,'1_0','{"t": 531.5053358674049, "flow": 1.0742438808083534}',1.0);
INSERT INTO "arm_v2" VALUES(3,3,'2_0','{"t": 680.2679531276226, "flow": 2.724688094109297}',1.0);
INSERT INTO "arm_v2" VALUES(4,4,'3_0','{"t": 348.18314760923386, "flow": 1.5228844117373228}',1.0);
INSERT INTO "arm_v2" VALUES(5,5,'4_0','{"t": 385.97809188067913, "flow": 2.94836438447237}',1.0);
INSERT INTO "arm_v2" VALUES(6,6,'5_0','{"t": 479.9737318108059, "flow": 1.2957217029522932}',1.0);
CREATE TABLE auxiliary_experiments (
	source_experiment_id INTEGER NOT NULL, 
	target_experiment_id INTEGER NOT NULL, 
	purpose VARCHAR(255) NOT NULL, 
	is_active BOOLEAN NOT NULL, 
	properties TEXT, 
	time INTEGER NOT NULL, 
	PRIMARY KEY (source_experiment_id, target_experiment_id, purpose), 
	FOREIGN KEY(source_experiment_id) REFERENCES experiment_v2 (id), 
	FOREIGN KEY(target_experiment_id) REFERENCES experiment_v2 (id)
);
CREATE TABLE data_v2 (
	id INTEGER NOT NULL, 
	data_json TEXT(4294967295) NOT NULL, 
	description VARCHAR(255), 
	experiment_id INTEGER, 
	time_created BIGINT NOT NULL, 
	trial_index INTEGER, 
	generation_strategy_id INTEGER, 
	structure_metadata_json TEXT(4294967295), 
	PRIMARY KEY (id), 
	FOREIGN KEY(experiment_id) REFERENCES experiment_v2 (id), 
	FOREIGN KEY(generation_strategy_id) REFERENCES generation_strategy (id)
);
INSERT INTO "data_v2" VALUES(1,'{"trial_index":{"0":0,"1":0},"arm_name":{"0":"0_0","1":"0_0"},"metric_name":{"0":"cost","1":"wear"},"metric_signature":{"0":"cost","1":"wear"},"mean":{"0":900.0184751186,"1":4.900428772},"sem":{"0":null,"1":null},"step":{"0":null,"1":null}}',NULL,1,0,0,NULL,'{"df": {"__type": "DataFrame", "value": "{\"trial_index\":{\"0\":0,\"1\":0},\"arm_name\":{\"0\":\"0_0\",\"1\":\"0_0\"},\"metric_name\":{\"0\":\"cost\",\"1\":\"wear\"},\"metric_signature\":{\"0\":\"cost\",\"1\":\"wear\"},\"mean\":{\"0\":900.0184751186,\"1\":4.900428772},\"sem\":{\"0\":null,\"1\":null},\"step\":{\"0\":null,\"1\":null}}"}}');
INSERT INTO "data_v2" VALUES(2,'{"trial_index":{"0":1,"1":1},"arm_name":{"0":"1_0","1":"1_0"},"metric_name":{"0":"cost","1":"wear"},"metric_signature":{"0":"cost","1":"wear"},"mean":{"0":900.3135147169,"1":5.3150533587},"sem":{"0":null,"1":null},"step":{"0":null,"1":null}}',NULL,1,0,1,NULL,'{"df": {"__type": "DataFrame", "value": "{\"trial_index\":{\"0\":1,\"1\":1},\"arm_name\":{\"0\":\"1_0\",\"1\":\"1_0\"},\"metric_name\":{\"0\":\"cost\",\"1\":\"wear\"},\"metric_signature\":{\"0\":\"cost\",\"1\":\"wear\"},\"mean\":{\"0\":900.3135147169,\"1\":5.3150533587},\"sem\":{\"0\":null,\"1\":null},\"step\":{\"0\":null,\"1\":null}}"}}');
INSERT INTO "data_v2" VALUES(3,'{"trial_index":{"0":2,"1":2},"arm_name":{"0":"2_0","1":"2_0"},"metric_name":{"0":"cost","1":"wear"},"metric_signature":{"0":"cost","1":"wear"},"mean":{"0":903.3809467009,"1":6.8026795313},"sem":{"0":null,"1":null},"step":{"0":null,"1":null}}',NULL,1,0,2,NULL,'{"df": {"__type": "DataFrame", "value": "{\"trial_index\":{\"0\":2,\"1\":2},\"arm_name\":{\"0\":\"2_0\",\"1\":\"2_0\"},\"metric_name\":{\"0\":\"cost\",\"1\":\"wear\"},\"metric_signature\":{\"0\":\"cost\",\"1\":\"wear\"},\"mean\":{\"0\":903.3809467009,\"1\":6.8026795313},\"sem\":{\"0\":null,\"1\":null},\"step\":{\"0\":null,\"1\":null}}"}}');
INSERT INTO "data_v2" VALUES(4,'{"trial_index":{"0":3,"1":3},"arm_name":{"0":"3_0","1":"3_0"},"metric_name":{"0":"cost","1":"wear"},"metric_signature":{"0":"cost","1":"wear"},"mean":{"0":902.3617454881,"1":3.4818314761},"sem":{"0":null,"1":null},"step":{"0":null,"1":null}}',NULL,1,0,3,NULL,'{"df": {"__type": "DataFrame", "value": "{\"trial_index\":{\"0\":3,\"1\":3},\"arm_name\":{\"0\":\"3_0\",\"1\":\"3_0\"},\"metric_name\":{\"0\":\"cost\",\"1\":\"wear\"},\"metric_signature\":{\"0\":\"cost\",\"1\":\"wear\"},\"mean\":{\"0\":902.3617454881,\"1\":3.4818314761},\"sem\":{\"0\":null,\"1\":null},\"step\":{\"0\":null,\"1\":null}}"}}');
INSERT INTO "data_v2" VALUES(5,'{"trial_index":{"0":4,"1":4},"arm_name":{"0":"4_0","1":"4_0"},"metric_name":{"0":"cost","1":"wear"},"metric_signature":{"0":"cost","1":"wear"},"mean":{"0":901.5249483046,"1":3.8597809188},"sem":{"0":null,"1":null},"step":{"0":null,"1":null}}',NULL,1,0,4,NULL,'{"df": {"__type": "DataFrame", "value": "{\"trial_index\":{\"0\":4,\"1\":4},\"arm_name\":{\"0\":\"4_0\",\"1\":\"4_0\"},\"metric_name\":{\"0\":\"cost\",\"1\":\"wear\"},\"metric_signature\":{\"0\":\"cost\",\"1\":\"wear\"},\"mean\":{\"0\":901.5249483046,\"1\":3.8597809188},\"sem\":{\"0\":null,\"1\":null},\"step\":{\"0\":null,\"1\":null}}"}}');
INSERT INTO "data_v2" VALUES(6,'{"arm_name":{},"metric_signature":{},"mean":{},"sem":{},"trial_index":{},"metric_name":{}}',NULL,1,0,5,NULL,'{"df": {"__type": "DataFrame", "value": "{\"arm_name\":{},\"metric_signature\":{},\"mean\":{},\"sem\":{},\"trial_index\":{},\"metric_name\":{}}"}}');
CREATE TABLE experiment_v2 (
	description VARCHAR(255), 
	experiment_type INTEGER, 
	id INTEGER NOT NULL, 
	is_test BOOLEAN NOT NULL, 
	name VARCHAR(100) NOT NULL, 
	properties TEXT, 
	status_quo_name VARCHAR(100), 
	status_quo_parameters TEXT, 
	time_created INTEGER NOT NULL, 
	status SMALLINT, 
	default_trial_type VARCHAR(100), 
	default_data_type SMALLINT, 
	auxiliary_experiments_by_purpose TEXT, 
	PRIMARY KEY (id)
);
INSERT INTO "experiment_v2" VALUES(NULL,NULL,1,0,'experiment','{"owners": [null]}',NULL,NULL,1797825438,NULL,NULL,1,'{}');
CREATE TABLE generation_strategy (
	id INTEGER NOT NULL, 
	name VARCHAR(100) NOT NULL, 
	steps VARCHAR(4096) NOT NULL, 
	curr_index INTEGER, 
	experiment_id INTEGER, 
	nodes VARCHAR(4096), 
	curr_node_name VARCHAR(100), 
	PRIMARY KEY (id), 
	FOREIGN KEY(experiment_id) REFERENCES experiment_v2 (id)
);
INSERT INTO "generation_strategy" VALUES(1,'Sobol+Stable','[]',-1,1,'[{"__type": "GenerationNode", "name": "Sobol", "generator_specs": [{"__type": "GeneratorSpec", "generator_enum": {"__type": "Generators", "name": "SOBOL"}, "generator_kwargs": {"seed": 0}, "generator_gen_kwargs": {}, "cv_kwargs": {}, "generator_key_override": null}], "best_model_selector": null, "should_deduplicate": false, "transition_criteria": [{"__type": "BotorchStableStart"}], "generation_pausing_criteria": [], "generator_spec_to_gen_from": {"__type": "GeneratorSpec", "generator_enum": {"__type": "Generators", "name": "SOBOL"}, "generator_kwargs": {"seed": 0}, "generator_gen_kwargs": {}, "cv_kwargs": {}, "generator_key_override": null}, "previous_node_name": null, "trial_type": null, "suggested_experiment_status": {"__type": "ExperimentStatus", "name": "INITIALIZATION"}, "input_constructors": {}}, {"__type": "GenerationNode", "name": "Stable", "generator_specs": [{"__type": "GeneratorSpec", "generator_enum": {"__type": "BotorchStableGenerators", "name": "STABLE"}, "generator_kwargs": {"settings": {"__type": "botorch_stable.ax.Settings", "format": 4, "max_change": "1%", "radius": {"flow": 0.05, "t": 5.023551763580762}, "shape": "ball", "side": "both", "acquisition": "LogEISG", "beta": null, "n_initial": 5, "seed": 0, "budget": null, "exact_inputs": true, "limits": {"wear": [null, 7.0]}, "environment": null, "coverage": {"cost": 0.9, "wear": 0.99}, "offsets": {"flow": {"name": "norm", "parameters": {"loc": 0.0, "scale": 0.05}}, "t": {"name": "gumbel_r", "parameters": {"loc": -2.0, "scale": 4.0}}}, "stop_within": null, "correlation": {"flow": {"flow": 1.0, "t": 0.5}, "t": {"flow": 0.5, "t": 1.0}}, "scatter": {"wear": 0.1}}}, "generator_gen_kwargs": {}, "cv_kwargs": {}, "generator_key_override": null}], "best_model_selector": null, "should_deduplicate": false, "transition_criteria": [], "generation_pausing_criteria": [], "generator_spec_to_gen_from": {"__type": "GeneratorSpec", "generator_enum": {"__type": "BotorchStableGenerators", "name": "STABLE"}, "generator_kwargs": {"settings": {"__type": "botorch_stable.ax.Settings", "format": 4, "max_change": "1%", "radius": {"flow": 0.05, "t": 5.023551763580762}, "shape": "ball", "side": "both", "acquisition": "LogEISG", "beta": null, "n_initial": 5, "seed": 0, "budget": null, "exact_inputs": true, "limits": {"wear": [null, 7.0]}, "environment": null, "coverage": {"cost": 0.9, "wear": 0.99}, "offsets": {"flow": {"name": "norm", "parameters": {"loc": 0.0, "scale": 0.05}}, "t": {"name": "gumbel_r", "parameters": {"loc": -2.0, "scale": 4.0}}}, "stop_within": null, "correlation": {"flow": {"flow": 1.0, "t": 0.5}, "t": {"flow": 0.5, "t": 1.0}}, "scatter": {"wear": 0.1}}}, "generator_gen_kwargs": {}, "cv_kwargs": {}, "generator_key_override": null}, "previous_node_name": "Sobol", "trial_type": null, "suggested_experiment_status": {"__type": "ExperimentStatus", "name": "OPTIMIZATION"}, "input_constructors": {}}]','Stable');
CREATE TABLE generator_run_v2 (
	best_arm_name VARCHAR(100), 
	best_arm_parameters TEXT, 
	best_arm_predictions VARCHAR(4096), 
	generator_run_type INTEGER, 
	id INTEGER NOT NULL, 
	"index" INTEGER, 
	model_predictions VARCHAR(4096), 
	time_created INTEGER NOT NULL, 
	trial_id INTEGER, 
	weight FLOAT, 
	fit_time FLOAT, 
	gen_time FLOAT, 
	model_key VARCHAR(100), 
	model_kwargs TEXT, 
	bridge_kwargs TEXT, 
	gen_metadata TEXT, 
	model_state_after_gen TEXT, 
	generation_strategy_id INTEGER, 
	candidate_metadata_by_arm_signature TEXT, 
	generation_node_name VARCHAR(100), 
	suggested_experiment_status SMALLINT, 
	PRIMARY KEY (id), 
	FOREIGN KEY(trial_id) REFERENCES trial_v2 (id), 
	FOREIGN KEY(generation_strategy_id) REFERENCES generation_strategy (id)
);
INSERT INTO "generator_run_v2" VALUES(NULL,NULL,NULL,NULL,1,NULL,NULL,1797825438,1,NULL,2.86852260001069225836e-02,6.29691399990406353026e-03,'Sobol','{"deduplicate": true, "seed": 0, "init_position": 0, "scramble": true, "fallback_to_sample_polytope": false, "polytope_sampler_kwargs": null}','{"transforms": [{"__type": "Type[Transform]", "transform_type": "RemoveFixed"}, {"__type": "Type[Transform]", "transform_type": "OrderedChoiceToIntegerRange"}, {"__type": "Type[Transform]", "transform_type": "OneHot"}, {"__type": "Type[Transform]", "transform_type": "IntToFloat"}, {"__type": "Type[Transform]", "transform_type": "Log"}, {"__type": "Type[Transform]", "transform_type": "Logit"}, {"__type": "Type[Transform]", "transform_type": "UnitX"}], "transform_configs": null, "optimization_config": null, "fit_tracking_metrics": true, "fit_on_init": true, "data_loader_config": null}','{}','{"seed": 0, "init_position": 1}',1,NULL,'Sobol',1);
INSERT INTO "generator_run_v2" VALUES(NULL,NULL,NULL,NULL,2,NULL,NULL,1797825438,2,NULL,0.0,1.38641700004882295615e-03,'Sobol','{"deduplicate": true, "seed": 0, "init_position": 0, "scramble": true, "fallback_to_sample_polytope": false, "polytope_sampler_kwargs": null}','{"transforms": [{"__type": "Type[Transform]", "transform_type": "RemoveFixed"}, {"__type": "Type[Transform]", "transform_type": "OrderedChoiceToIntegerRange"}, {"__type": "Type[Transform]", "transform_type": "OneHot"}, {"__type": "Type[Transform]", "transform_type": "IntToFloat"}, {"__type": "Type[Transform]", "transform_type": "Log"}, {"__type": "Type[Transform]", "transform_type": "Logit"}, {"__type": "Type[Transform]", "transform_type": "UnitX"}], "transform_configs": null, "optimization_config": null, "fit_tracking_metrics": true, "fit_on_init": true, "data_loader_config": null}','{}','{"seed": 0, "init_position": 2}',1,NULL,'Sobol',1);
INSERT INTO "generator_run_v2" VALUES(NULL,NULL,NULL,NULL,3,NULL,NULL,1797825438,3,NULL,0.0,1.30476599997564335353e-03,'Sobol','{"deduplicate": true, "seed": 0, "init_position": 0, "scramble": true, "fallback_to_sample_polytope": false, "polytope_sampler_kwargs": null}','{"transforms": [{"__type": "Type[Transform]", "transform_type": "RemoveFixed"}, {"__type": "Type[Transform]", "transform_type": "OrderedChoiceToIntegerRange"}, {"__type": "Type[Transform]", "transform_type": "OneHot"}, {"__type": "Type[Transform]", "transform_type": "IntToFloat"}, {"__type": "Type[Transform]", "transform_type": "Log"}, {"__type": "Type[Transform]", "transform_type": "Logit"}, {"__type": "Type[Transform]", "transform_type": "UnitX"}], "transform_configs": null, "optimization_config": null, "fit_tracking_metrics": true, "fit_on_init": true, "data_loader_config": null}','{}','{"seed": 0, "init_position": 3}',1,NULL,'Sobol',1);
INSERT INTO "generator_run_v2" VALUES(NULL,NULL,NULL,NULL,4,NULL,NULL,1797825438,4,NULL,0.0,1.25917800005481694824e-03,'Sobol','{"deduplicate": true, "seed": 0, "init_position": 0, "scramble": true, "fallback_to_sample_polytope": false, "polytope_sampler_kwargs": null}','{"transforms": [{"__type": "Type[Transform]", "transform_type": "RemoveFixed"}, {"__type": "Type[Transform]", "transform_type": "OrderedChoiceToIntegerRange"}, {"__type": "Type[Transform]", "transform_type": "OneHot"}, {"__type": "Type[Transform]", "transform_type": "IntToFloat"}, {"__type": "Type[Transform]", "transform_type": "Log"}, {"__type": "Type[Transform]", "transform_type": "Logit"}, {"__type": "Type[Transform]", "transform_type": "UnitX"}], "transform_configs": null, "optimization_config": null, "fit_tracking_metrics": true, "fit_on_init": true, "data_loader_config": null}','{}','{"seed": 0, "init_position": 4}',1,NULL,'Sobol',1);
INSERT INTO "generator_run_v2" VALUES(NULL,NULL,NULL,NULL,5,NULL,NULL,1797825438,5,NULL,0.0,1.28090099997280049137e-03,'Sobol','{"deduplicate": true, "seed": 0, "init_position": 0, "scramble": true, "fallback_to_sample_polytope": false, "polytope_sampler_kwargs": null}','{"transforms": [{"__type": "Type[Transform]", "transform_type": "RemoveFixed"}, {"__type": "Type[Transform]", "transform_type": "OrderedChoiceToIntegerRange"}, {"__type": "Type[Transform]", "transform_type": "OneHot"}, {"__type": "Type[Transform]", "transform_type": "IntToFloat"}, {"__type": "Type[Transform]", "transform_type": "Log"}, {"__type": "Type[Transform]", "transform_type": "Logit"}, {"__type": "Type[Transform]", "transform_type": "UnitX"}], "transform_configs": null, "optimization_config": null, "fit_tracking_metrics": true, "fit_on_init": true, "data_loader_config": null}','{}','{"seed": 0, "init_position": 5}',1,NULL,'Sobol',1);
INSERT INTO "generator_run_v2" VALUES('0_0','{"t": 490.0428771972656, "flow": 2.18504798412323}','[{"cost": 900.0186752163244, "wear": 4.900381699820132}, {"cost": {"cost": 0.00019639246210891633, "wear": 0.0}, "wear": {"cost": 0.0, "wear": 0.00016405100727402727}}]',NULL,6,NULL,'[{"cost": [900.203444649589], "wear": [4.689819578543343]}, {"cost": {"cost": [0.2459656983309261], "wear": [0.0]}, "wear": {"cost": [0.0], "wear": [0.006726784587994081]}}]',1797825441,6,NULL,3.30769840002176351845e-02,0.63793038599988,'BoTorchStable','{"settings": {"__type": "botorch_stable.ax.Settings", "format": 4, "max_change": "1%", "radius": {"flow": 0.05, "t": 5.023551763580762}, "shape": "ball", "side": "both", "acquisition": "LogEISG", "beta": null, "n_initial": 5, "seed": 0, "budget": null, "exact_inputs": true, "limits": {"wear": [null, 7.0]}, "environment": null, "coverage": {"cost": 0.9, "wear": 0.99}, "offsets": {"flow": {"name": "norm", "parameters": {"loc": 0.0, "scale": 0.05}}, "t": {"name": "gumbel_r", "parameters": {"loc": -2.0, "scale": 4.0}}}, "stop_within": null, "correlation": {"flow": {"flow": 1.0, "t": 0.5}, "t": {"flow": 0.5, "t": 1.0}}, "scatter": {"wear": 0.1}}}','{}','{}','{}',1,NULL,'Stable',2);
CREATE TABLE metric_v2 (
	experiment_id INTEGER, 
	generator_run_id INTEGER, 
	id INTEGER NOT NULL, 
	lower_is_better BOOLEAN, 
	intent VARCHAR(100) NOT NULL, 
	metric_type INTEGER NOT NULL, 
	name VARCHAR(255) NOT NULL, 
	properties TEXT, 
	signature VARCHAR(255) NOT NULL, 
	minimize BOOLEAN, 
	op SMALLINT, 
	bound FLOAT, 
	relative BOOLEAN, 
	trial_type VARCHAR(100), 
	canonical_name VARCHAR(100), 
	scalarized_objective_id INTEGER, 
	scalarized_objective_weight FLOAT, 
	scalarized_outcome_constraint_id INTEGER, 
	scalarized_outcome_constraint_weight FLOAT, 
	PRIMARY KEY (id), 
	FOREIGN KEY(experiment_id) REFERENCES experiment_v2 (id), 
	FOREIGN KEY(generator_run_id) REFERENCES generator_run_v2 (id), 
	FOREIGN KEY(scalarized_objective_id) REFERENCES metric_v2 (id), 
	FOREIGN KEY(scalarized_outcome_constraint_id) REFERENCES metric_v2 (id)
);
INSERT INTO "metric_v2" VALUES(1,NULL,13,1,'objective',8,'cost','{"name": "cost", "lower_is_better": true, "properties": {}, "signature_override": null}','cost',1,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL);
INSERT INTO "metric_v2" VALUES(1,NULL,14,NULL,'tracking',0,'wear','{"name": "wear", "lower_is_better": null, "properties": {}, "signature_override": null}','wear',NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL);
INSERT INTO "metric_v2" VALUES(NULL,1,30,NULL,'objective',0,'cost','{"name": "cost", "lower_is_better": null, "properties": {}, "signature_override": null}','cost',1,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL);
INSERT INTO "metric_v2" VALUES(NULL,2,31,NULL,'objective',0,'cost','{"name": "cost", "lower_is_better": null, "properties": {}, "signature_override": null}','cost',1,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL);
INSERT INTO "metric_v2" VALUES(NULL,3,32,NULL,'objective',0,'cost','{"name": "cost", "lower_is_better": null, "properties": {}, "signature_override": null}','cost',1,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL);
INSERT INTO "metric_v2" VALUES(NULL,4,33,NULL,'objective',0,'cost','{"name": "cost", "lower_is_better": null, "properties": {}, "signature_override": null}','cost',1,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL);
INSERT INTO "metric_v2" VALUES(NULL,5,34,NULL,'objective',0,'cost','{"name": "cost", "lower_is_better": null, "properties": {}, "signature_override": null}','cost',1,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL);
INSERT INTO "metric_v2" VALUES(NULL,6,36,NULL,'objective',0,'cost','{"name": "cost", "lower_is_better": null, "properties": {}, "signature_override": null}','cost',1,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL);
CREATE TABLE parameter_constraint_v2 (
	bound FLOAT NOT NULL, 
	constraint_dict VARCHAR(4096) NOT NULL, 
	experiment_id INTEGER, 
	id INTEGER NOT NULL, 
	generator_run_id INTEGER, 
	type SMALLINT NOT NULL, 
	PRIMARY KEY (id), 
	FOREIGN KEY(experiment_id) REFERENCES experiment_v2 (id), 
	FOREIGN KEY(generator_run_id) REFERENCES generator_run_v2 (id)
);
CREATE TABLE parameter_v2 (
	domain_type SMALLINT NOT NULL, 
	experiment_id INTEGER, 
	id INTEGER NOT NULL, 
	generator_run_id INTEGER, 
	name VARCHAR(100) NOT NULL, 
	parameter_type SMALLINT NOT NULL, 
	is_fidelity BOOLEAN, 
	target_value VARCHAR(4096), 
	backfill_value VARCHAR(4096), 
	default_value VARCHAR(4096), 
	digits INTEGER, 
	step_size FLOAT, 
	log_scale BOOLEAN, 
	lower FLOAT, 
	upper FLOAT, 
	choice_values VARCHAR(4096), 
	is_ordered BOOLEAN, 
	is_task BOOLEAN, 
	dependents VARCHAR(4096), 
	fixed_value VARCHAR(4096), 
	expression_str VARCHAR(4294967295), 
	PRIMARY KEY (id), 
	FOREIGN KEY(experiment_id) REFERENCES experiment_v2 (id), 
	FOREIGN KEY(generator_run_id) REFERENCES generator_run_v2 (id)
);
INSERT INTO "parameter_v2" VALUES(1,1,1,NULL,'t',2,0,NULL,NULL,NULL,NULL,NULL,0,300.0,700.0,NULL,NULL,NULL,NULL,NULL,NULL);
INSERT INTO "parameter_v2" VALUES(1,1,2,NULL,'flow',2,0,NULL,NULL,NULL,NULL,NULL,0,1.0,3.0,NULL,NULL,NULL,NULL,NULL,NULL);
INSERT INTO "parameter_v2" VALUES(1,NULL,3,1,'t',2,0,NULL,NULL,NULL,NULL,NULL,0,300.0,700.0,NULL,NULL,NULL,NULL,NULL,NULL);
INSERT INTO "parameter_v2" VALUES(1,NULL,4,1,'flow',2,0,NULL,NULL,NULL,NULL,NULL,0,1.0,3.0,NULL,NULL,NULL,NULL,NULL,NULL);
INSERT INTO "parameter_v2" VALUES(1,NULL,5,2,'t',2,0,NULL,NULL,NULL,NULL,NULL,0,300.0,700.0,NULL,NULL,NULL,NULL,NULL,NULL);
INSERT INTO "parameter_v2" VALUES(1,NULL,6,2,'flow',2,0,NULL,NULL,NULL,NULL,NULL,0,1.0,3.0,NULL,NULL,NULL,NULL,NULL,NULL);
INSERT INTO "parameter_v2" VALUES(1,NULL,7,3,'t',2,0,NULL,NULL,NULL,NULL,NULL,0,300.0,700.0,NULL,NULL,NULL,NULL,NULL,NULL);
INSERT INTO "parameter_v2" VALUES(1,NULL,8,3,'flow',2,0,NULL,NULL,NULL,NULL,NULL,0,1.0,3.0,NULL,NULL,NULL,NULL,NULL,NULL);
INSERT INTO "parameter_v2" VALUES(1,NULL,9,4,'t',2,0,NULL,NULL,NULL,NULL,NULL,0,300.0,700.0,NULL,NULL,NULL,NULL,NULL,NULL);
INSERT INTO "parameter_v2" VALUES(1,NULL,10,4,'flow',2,0,NULL,NULL,NULL,NULL,NULL,0,1.0,3.0,NULL,NULL,NULL,NULL,NULL,NULL);
INSERT INTO "parameter_v2" VALUES(1,NULL,11,5,'t',2,0,NULL,NULL,NULL,NULL,NULL,0,300.0,700.0,NULL,NULL,NULL,NULL,NULL,NULL);
INSERT INTO "parameter_v2" VALUES(1,NULL,12,5,'flow',2,0,NULL,NULL,NULL,NULL,NULL,0,1.0,3.0,NULL,NULL,NULL,NULL,NULL,NULL);
INSERT INTO "parameter_v2" VALUES(1,NULL,13,6,'t',2,0,NULL,NULL,NULL,NULL,NULL,0,300.0,700.0,NULL,NULL,NULL,NULL,NULL,NULL);
INSERT INTO "parameter_v2" VALUES(1,NULL,14,6,'flow',2,0,NULL,NULL,NULL,NULL,NULL,0,1.0,3.0,NULL,NULL,NULL,NULL,NULL,NULL);
CREATE TABLE runner (
	id INTEGER NOT NULL, 
	experiment_id INTEGER, 
	properties TEXT(4294967295), 
	runner_type INTEGER NOT NULL, 
	trial_id INTEGER, 
	trial_type VARCHAR(100), 
	PRIMARY KEY (id), 
	FOREIGN KEY(experiment_id) REFERENCES experiment_v2 (id), 
	FOREIGN KEY(trial_id) REFERENCES trial_v2 (id)
);
CREATE TABLE trial_v2 (
	abandoned_reason VARCHAR(100), 
	failed_reason VARCHAR(100), 
	deployed_name VARCHAR(100), 
	experiment_id INTEGER NOT NULL, 
	id INTEGER NOT NULL, 
	"index" INTEGER NOT NULL, 
	is_batched BOOLEAN NOT NULL, 
	num_arms_created INTEGER NOT NULL, 
	ttl_seconds INTEGER, 
	run_metadata TEXT(4294967295), 
	stop_metadata TEXT, 
	status SMALLINT NOT NULL, 
	status_quo_name VARCHAR(100), 
	time_completed INTEGER, 
	time_created INTEGER NOT NULL, 
	time_staged INTEGER, 
	time_run_started INTEGER, 
	trial_type VARCHAR(100), 
	properties TEXT, 
	PRIMARY KEY (id), 
	FOREIGN KEY(experiment_id) REFERENCES experiment_v2 (id)
);
INSERT INTO "trial_v2" VALUES(NULL,NULL,NULL,1,1,0,0,1,NULL,'{}','{}',3,NULL,1797825439,1797825438,NULL,1797825438,NULL,'{}');
INSERT INTO "trial_v2" VALUES(NULL,NULL,NULL,1,2,1,0,1,NULL,'{}','{}',3,NULL,1797825440,1797825438,NULL,1797825438,NULL,'{}');
INSERT INTO "trial_v2" VALUES(NULL,NULL,NULL,1,3,2,0,1,NULL,'{}','{}',3,NULL,1797825440,1797825438,NULL,1797825438,NULL,'{}');
INSERT INTO "trial_v2" VALUES(NULL,NULL,NULL,1,4,3,0,1,NULL,'{}','{}',3,NULL,1797825440,1797825438,NULL,1797825438,NULL,'{}');
INSERT INTO "trial_v2" VALUES(NULL,NULL,NULL,1,5,4,0,1,NULL,'{}','{}',3,NULL,1797825440,1797825438,NULL,1797825438,NULL,'{}');
INSERT INTO "trial_v2" VALUES(NULL,NULL,NULL,1,6,5,0,1,NULL,'{}','{}',4,NULL,NULL,1797825442,NULL,1797825442,NULL,'{}');
CREATE INDEX ix_trial_v2_index ON trial_v2 ("index");
COMMIT;
